"""The receiver for any resource grid (docs/methods/grid.md). It does not depend on `Link`.

Inside this package arrays hold one frame, with the elements last: (antennas, streams, symbols, subcarriers),
omitting the axes that do not apply. The noise has been whitened to unit variance.
"""
