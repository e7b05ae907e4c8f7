name: lazy_quadruplet
margin: 0.5
second_margin: 0.2  # the margin for the distance from the extra negative to the others
distance: squared
positive: closest
