"""Minimise loss + penalty for any number of rows, for many fits in each pass.

Nothing is kept of a row between passes. A pass makes every open fit's scores again, a slab of rows
at a time, and adds up its loss and its correlations. Those give a duality gap. If that is too
large, the fit takes a proximal Newton step, whose Hessian comes from a sample of the rows in memory
and is corrected by the steps so far. The same sample gives the fits their start.

Sources: Lee, Sun and Saunders (2014); Roosta-Khorasani and Mahoney (2019) for the sample; Nocedal
and Wright (2006), chapter 6, for the BFGS correction.
"""
