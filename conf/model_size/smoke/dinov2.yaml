backbone: timm/test_vit
weights: null
train_from: null
image_size: [64, 96]
