reader: oxford
path: null  # PointNetVLAD's benchmark_datasets folder
split: null
test_set: oxford  # or university, residential, business
train_sets: [oxford]  # the refined protocol adds university and residential
