stages:
  stamp:
    desc: Write down the code and the tools of each stage, so that a change to them reruns it.
    cmd: python pipelines/stamp.py
    always_changed: true
    outs:
      - build/stamps: {persist: true}

  check:
    desc: Validate the problem, try the checker on it, and copy it, so that only its own changes rerun anything.
    cmd: python pipelines/check.py
    params: [problem, policy, sweep, backup, epsilon, beta, samples, distribution, entry, target, budgets.time_share]
    deps:
      - build/stamps/check.json
      - problems
      - conf/problem/${problem}.yaml
      - conf/policy/${policy}.yaml
      - conf/sweep/${sweep}.yaml
      - conf/backup/${backup}.yaml
      - conf/target/${target}.yaml
    outs:
      - build/problem
      - build/context

  sample:
    desc: Draw the independent sets of parameters.
    cmd: python pipelines/sample.py
    params: [seed, samples, distribution, episodes.train, episodes.steps, episodes.scenario_share]
    deps:
      - build/stamps/sample.json
      - build/problem
      - build/context
    outs:
      - data/samples: {persist: true}

  solve:
    desc: Solve every point exactly, and audit the solver.
    cmd: python pipelines/solve.py
    deps:
      - build/stamps/solve.json
      - build/problem
      - data/samples
    outs:
      - data/solutions: {persist: true}
    metrics:
      - reports/solve.json

  sweep:
    desc: Train candidates, cheapest first, until the cheapest one that certifies is known.
    cmd: python pipelines/sweep.py
    params: [policy, sweep, trainer, epsilon, beta, seed]
    deps:
      - build/stamps/sweep.json
      - build/problem
      - data/samples
      - data/solutions
      - conf/config.yaml
      - conf/policy/${policy}.yaml
      - conf/sweep/${sweep}.yaml
      - conf/trainer/${trainer}.yaml
    outs:
      - models: {persist: true}
      - reports/training.csv

  compile:
    desc: ONNX, TVM and the generated C, with the iterations of NAME_advance chosen from episodes.
    cmd: python pipelines/compile.py
    params: [backup, entry, advance, target, budgets.time_share, episodes.held_out, episodes.steps, episodes.scenario_share, seed]
    deps:
      - build/stamps/compile.json
      - build/problem
      - build/context
      - models/winner
      - conf/backup/${backup}.yaml
      - conf/target/${target}.yaml
    outs:
      - build/firmware
      - reports/pace

  certify:
    desc: The offline guarantee and the Monte Carlo table, on the compiled C.
    cmd: python pipelines/certify.py
    params: [epsilon, beta]
    deps:
      - build/stamps/certify.json
      - build/problem
      - build/firmware
      - models/winner
      - data/samples
      - data/solutions
    outs:
      - reports/certificate
    metrics:
      - reports/certificate.json

  measure:
    desc: Cross-compile, emulate, and compare with the host.
    cmd: python pipelines/measure.py
    params: [target]
    deps:
      - build/stamps/measure.json
      - build/problem
      - build/firmware
      - data/samples
      - data/solutions
      - conf/target/${target}.yaml
    outs:
      - build/measured
    metrics:
      - reports/ecu.json

  simulate:
    desc: The compiled C against exact MPC, in closed loop.
    cmd: python pipelines/simulate.py
    params: [episodes.held_out, episodes.steps, episodes.scenario_share, beta, seed]
    deps:
      - build/stamps/simulate.json
      - build/problem
      - build/context
      - build/firmware
    outs:
      - reports/closed_loop
    metrics:
      - reports/closed_loop.json
      - reports/episodes.json

  package:
    desc: Gather the C and its evidence into a candidate bundle.
    cmd: python pipelines/package.py
    deps:
      - build/stamps/package.json
      - build/problem
      - build/context
      - build/firmware
      - build/measured
      - models/winner
      - reports/certificate
      - reports/pace
      - reports/closed_loop
      - reports/closed_loop.json
      - reports/episodes.json
    outs:
      - build/bundle

  promote:
    desc: The gate. Only a bundle that passes becomes the firmware.
    cmd: python pipelines/promote.py
    params: [budgets, epsilon, beta]
    deps:
      - build/stamps/promote.json
      - build/bundle
    outs:
      - deploy/firmware: {persist: true}

plots:
  - training:
      x: epoch
      y:
        reports/training.csv: [t_p, t_d, gap]
      title: Mean suboptimality of the winner on validation points
  - gaps:
      x: log10_level
      y:
        reports/certificate/tails.csv: [t_p, t_d, gap]
      y_label: share of test points above the level
      title: Suboptimality on the test set
  - reports/certificate/tails.png
  - reports/closed_loop
