"""The kinds of `Term`: the nonsmooth part of what is minimised."""
