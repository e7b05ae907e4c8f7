# What every command that runs an encoder has.
trust_code: false  # open an encoder made with model=module, which runs the code that it names

loader:
  batch_size: 32  # outside the gradient steps: validation, mining, export, queries
  # Of the network there: float32, bfloat16, float16 or int8, each checked against float32 on your
  # frames. null is float32, which OpenVINO runs if it is installed and the job repays compiling.
  precision: null
  workers: null  # loading processes for each device; null picks by the cores
  downloads: 32  # remote files that each loading process fetches at once
  on_unreadable: stop  # or skip: count the frame and go on. A skipped query is a miss

trainer:
  accelerator: auto  # cpu or gpu
  devices: 1  # on each node
  num_nodes: 1
