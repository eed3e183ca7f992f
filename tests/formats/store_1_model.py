def f(x):
    return abs(x).sum(axis=1)
