"""The exact variance of a system's failure probability, and its extremes over sets of priors.

transitions     the structure as a Markov chain that takes one step for each type
tabled          the same chain as padded arrays, which many small designs can share code for
priors          the user's models, checked and stacked
count_moments   the moments of one type's count of failures
recursion       one pass back along the chain (`unrolled` or `scanned`), for means and variances
batches         the recursion's kernel for arrays of precise priors
cases           the numbers that analyses ask for: outcomes, plans and variance shares
extreme_priors  the priors that make such a number least and greatest, by `enumeration` or search
shortlist       the listed priors that an enumeration need try
"""
