name: lazy_quadruplet
margin: 0.5
second_margin: 0.2  # between the extra negative and the negatives
distance: squared
positive: closest
