stages: 4  # where the backbone is cut, 1 to 4
weights: null  # null for random weights, imagenet for the published ones, or a state dict's file
# Freeze the backbone's layers before this one, such as layer3, and all batch norm statistics.
train_from: null
pooling: average  # max, gem, netvlad
clusters: 64  # the number of clusters for pooling=netvlad
descriptor_size: null  # adds a linear projection to this size
batch_norm: false  # batch norm on the descriptor, which speeds up training from random weights
whitening_size: null  # PCA whitening to this size, fitted after training
# A gentler whitening for small maps. It keeps all D values, and only damps the directions whose
# variance exceeds this multiple of the mean. It adds D x D weights.
soft_whitening: null
