# Writes the two R files beside it: Rscript study.R
birds <- data.frame(
  ch = c("0101", "1100", "0011"), freq = c(2L, -1L, 5L),
  sex = factor(c("M", NA, "F"), levels = c("M", "F")), site = c("\u00cele", "Bay", NA),
  wing = c(95L, NA, 88L), adult = c(TRUE, FALSE, TRUE)
)
captures <- data.frame(id = c(7, 7, 100000), date = as.Date(c("2021-05-03", "2021-06-01", "2021-06-01")))
grid <- matrix(c(1L, 0L, 0L, 1L, 1L, 1L), 2, dimnames = list(NULL, c("y2019", "y2020", "y2021")))
sites <- c("north", "south")
save(birds, captures, grid, sites, file = "study.rda", compress = "xz")
class(birds) <- c("tbl_df", "tbl", "data.frame")
saveRDS(list(data = birds, model = "CJS", nocc = 4, time.intervals = c(1, 1, 1)), "processed.rds")
