def regroup(p):
    return p
