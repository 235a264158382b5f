"""The receiver for any resource grid (docs/grid.md). It knows no `Link`.

Inside this package arrays hold one frame, with the elements last: (antennas, streams, symbols, subcarriers), less
the axes that do not apply. The noise has been whitened to unit variance.
"""
