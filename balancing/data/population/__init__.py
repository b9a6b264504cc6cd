"""A known population as the target: its rows, or the figures that a census or a trial has published.

A *figure* is one published number. A *margin* gives the shares of one column's levels, or of the combinations of
several columns' levels. Each such level or combination is a *cell*. A cell of the sample that the target omits is
*unlisted*. A numeric column has a mean, an SD or a median in place of a margin.
"""
