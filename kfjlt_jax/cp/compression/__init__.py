"""One pass over a tensor of any size, leaving what CP-ALS needs of it."""
