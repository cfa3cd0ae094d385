"""One sweep of ALS: its solves, its momentum and the rules that stop a run of them."""
