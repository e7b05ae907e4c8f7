name: multi_similarity
alpha: 1.0  # the sharpness over positives; these values are usual in place recognition
beta: 50.0  # and over negatives
base: 0.0  # the cosine that divides the two
mining_margin: 0.1  # a pair counts only if it is within this of being ranked wrongly
