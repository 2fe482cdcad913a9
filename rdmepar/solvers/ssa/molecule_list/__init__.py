"""The molecule list is uniformisation with thinning (Lewis and Shedler 1979), by composition and rejection (Slepoy et
al. 2008).

1. `bounds`: cap each count, and bound each molecule's rate of reaction under those caps.
2. `plan` and `layout`: list every molecule, in a class by how fast it can act.
3. `candidates` and `look_ahead`: draw picks from the list at a constant total rate, a batch at a time.
4. `kernel` and `reactions`: accept each as a jump, a reaction or nothing. When a cap is passed, go back to 1.

`state` describes the list, and `places` adds molecules to it, moves them and removes them. Read `state` first.
"""
