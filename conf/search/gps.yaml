defaults:
  - global
  - _self_

mode: gps
radius_m: 20.0
when_empty: miss  # with no map frame in the radius, or no fix: miss, or global to search everywhere
