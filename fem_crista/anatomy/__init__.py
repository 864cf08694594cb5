"""The parts of an inner membrane: its boundary membrane, its cristae, and the junctions between.

1. `views` casts rays across the lumen, to find what each place faces.
2. `necks` finds the shortest loops between what faces the outer membrane and what does not.
3. `parts` joins the sheets that face each other into cristae, and numbers those.
4. `crista_measures` and `junction_measures` measure them, with error bars.
"""
