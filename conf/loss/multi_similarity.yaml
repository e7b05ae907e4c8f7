name: multi_similarity
alpha: 1.0  # the sharpness over positives; these values are usual in place recognition
beta: 50.0  # the sharpness over negatives
base: 0.0  # the cosine above which positives should lie, and below which negatives should
mining_margin: 0.1  # a pair counts only if it is within this of being ranked wrongly
