"""DIRECTGOLib's closed-form functions: their formulas by kind, and their numbers as tables.

The library is by L. Stripinis, J. Kůdela and R. Paulavičius, doi:10.5281/zenodo.6491863, under the
MIT licence. Where its formula differs from a function's first publication, the library's counts.
"""
