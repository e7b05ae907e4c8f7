name: resnet50
encoder: image_cnn
backbone: resnet50  # resnet10, 18, 34, 50, 101 or 152; vgg16; timm/NAME
stages: 4  # where the backbone is cut, 1 to 4
weights: imagenet  # the backbone's published weights; or a state dict's file; or null for random
train_from: null  # freeze the backbone's layers before this one, such as layer3, and all statistics
pooling: average  # max, gem, netvlad
clusters: 64  # of netvlad
descriptor_size: null  # adds a linear projection to this size
batch_norm: false  # on the descriptor; speeds up training from random weights
whitening_size: null  # PCA whitening to this size, fitted after training
soft_whitening: null  # or, for few frames: keep all D values, and damp the axes above this multiple
  # of the mean variance. It adds D x D weights
image_size: [400, 640]  # height, width
