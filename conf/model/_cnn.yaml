stages: 4  # where the backbone is cut, 1 to 4
weights: null  # random; or imagenet, the backbone's published weights; or a state dict's file
train_from: null  # freeze the backbone's layers before this one, such as layer3, and all statistics
pooling: average  # max, gem, netvlad
clusters: 64  # of netvlad
descriptor_size: null  # adds a linear projection to this size
batch_norm: false  # on the descriptor; speeds up training from random weights
whitening_size: null  # PCA whitening to this size, fitted after training
# A gentler whitening for small maps. It keeps all D values, and only damps the directions whose
# variance exceeds this multiple of the mean. It adds D x D weights.
soft_whitening: null
