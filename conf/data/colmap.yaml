defaults:
  - _trips
  - _self_

reader: colmap
path: null  # a model's folder, or a project that holds one model
images: null  # the folder of its images; null looks in and above the model's folder
up: z  # the model's axis that points up, such as -y, or a vector; it is turned to z
scale: 1.0  # metres for one unit of the model
