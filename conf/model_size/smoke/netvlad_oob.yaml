image_size: [48, 80]
