defaults:
  - module
  - _self_

name: megaloc
network:  # downloads and runs its authors' code
  _target_: torch.hub.load
  repo_or_dir: gmberton/MegaLoc
  model: get_trained_model
