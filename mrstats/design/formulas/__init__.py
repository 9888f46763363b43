"""Reading and evaluating the text of formulas and conditions."""
