"""Huge counts are run by rejection, against bounds that hold while counts stay in an interval (Thanh et al. 2014).

1. `plan`: cap each count a little above where it is, and put every channel's bound into one alias table.
2. `kernel`: draw channels from it at a constant total rate, a batch at a time, and accept each by its true rate.
   When a cap is passed, go back to 1.
"""
