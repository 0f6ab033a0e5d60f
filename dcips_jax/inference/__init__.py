"""How a function of means gets a value and an interval, on a log of any size. `fitting` explains the idea."""
