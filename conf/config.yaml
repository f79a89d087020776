# params.yaml chooses one file from each group.
defaults:
  - problem: ???
  - policy: auto
  - sweep: default
  - trainer: default
  - target: tc27x
  - backup: auto
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled
  - _self_

# The sweep sets these for each of its jobs.
job:
  project: null
  parent_run: null
  width: null
  depth: null

hydra:
  output_subdir: null
  sweep:
    dir: ${job.project}/build/hydra
