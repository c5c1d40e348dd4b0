"""The one engine: select cells, propose points, and absorb their values.

The files here say what a run is given and what it returns. The folders hold how it gets there.
"""
