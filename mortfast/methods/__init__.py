"""One file or folder for each method, named as its command.

Gavrilov and Gavrilova   hazard, deceleration
Strandell and Johansson  lifetable, regions
Wilkin                   rates, standardize, trend, compare, graduate, extend, extinct, survivors
Carriere                 blend
Strauss and others       impair
"""
