"""How does a pup's weight affect its survival, in its first year and afterwards? The data are simulated."""

import mrstats as mr

data = mr.datasets.pups()
results = mr.CJS.from_formula("phi ~ bs(weight) * age; p ~ time", data, age_classes=[0, 1]).fit()
print(results.summary())
print(f"\nAICp: {results.aicp:.2f}")

bootstrap = results.bootstrap(200, seed=1)
print("\n95% bootstrap intervals of the coefficients:")
print(bootstrap.conf_int().round(3))

first_year = {"weight": [12, 15, 18, 21, 24], "Age": 0}
print("\nFirst-year survival by weight, with a simultaneous 95% band:")
band = bootstrap.get_prediction(first_year, which="phi").summary_frame(simultaneous=True)
print(band.set_axis(first_year["weight"]).rename_axis("weight").round(3))
