defaults:
  - _report
  - _self_
  - logger: csv
  - _hydra

runs: null  # a folder that `eval` wrote, a list of them, or a folder that holds several
names: []  # what to call each run; by default its method
output_dir: null  # null rebuilds a single run in place, and compares several in outputs/report

report:
  pdf: true
