stages:
  check:
    desc: Validate the problem, try the checker on it, and copy it, so that only its own changes rerun anything.
    cmd: python pipelines/check.py
    params: [problem, policy, sweep, backup, epsilon, beta, samples.certification, distribution]
    deps:
      - problems
      - conf/problem/${problem}.yaml
      - conf/policy/${policy}.yaml
      - conf/sweep/${sweep}.yaml
      - conf/backup/${backup}.yaml
      - src/certmpc/problem
      - src/certmpc/checker
      - src/certmpc/guarantee
    outs:
      - build/problem
      - build/context

  sample:
    desc: Draw the independent sets of parameters.
    cmd: python pipelines/sample.py
    params: [seed, samples, distribution, episodes.train, episodes.steps]
    deps:
      - build/problem
      - build/context
      - src/certmpc/problem
      - src/certmpc/data
    outs:
      - data/samples: {persist: true}

  solve:
    desc: Solve every point exactly, and audit the solver.
    cmd: python pipelines/solve.py
    deps:
      - build/problem
      - data/samples
      - src/certmpc/problem
      - src/certmpc/data
    outs:
      - data/solutions: {persist: true}
    metrics:
      - reports/solve.json

  sweep:
    desc: Train candidates, cheapest first, until the cheapest one that certifies is known.
    cmd: python pipelines/sweep.py
    params: [policy, sweep, trainer, epsilon, beta, seed]
    deps:
      - build/problem
      - data/samples
      - data/solutions
      - conf/config.yaml
      - conf/policy/${policy}.yaml
      - conf/sweep/${sweep}.yaml
      - conf/trainer/${trainer}.yaml
      - src/certmpc/codegen
      - src/certmpc/checker
      - src/certmpc/policy
      - src/certmpc/controller
      - src/certmpc/guarantee
      - src/certmpc/training
      - src/certmpc/sweep
    outs:
      - models: {persist: true}
      - reports/training.csv

  compile:
    desc: ONNX, TVM and the generated C.
    cmd: python pipelines/compile.py
    params: [backup]
    deps:
      - build/problem
      - models/winner
      - conf/backup/${backup}.yaml
      - src/certmpc/problem
      - src/certmpc/codegen
      - src/certmpc/checker
      - src/certmpc/policy
      - src/certmpc/backup
      - src/certmpc/controller
    outs:
      - build/firmware

  certify:
    desc: The offline guarantee and the Monte Carlo table, on the compiled C.
    cmd: python pipelines/certify.py
    params: [epsilon, beta]
    deps:
      - build/problem
      - build/firmware
      - models/winner
      - data/samples
      - data/solutions
      - src/certmpc/guarantee
    outs:
      - reports/certificate
    metrics:
      - reports/certificate.json

  measure:
    desc: Cross-compile, emulate, and compare with the host.
    cmd: python pipelines/measure.py
    params: [target]
    deps:
      - build/problem
      - build/firmware
      - data/samples
      - data/solutions
      - conf/target/${target}.yaml
      - src/certmpc/ecu
      - src/certmpc/release/measurement.py
    outs:
      - build/measured
    metrics:
      - reports/ecu.json

  simulate:
    desc: The compiled C against exact MPC, in closed loop.
    cmd: python pipelines/simulate.py
    params: [episodes.held_out, episodes.steps, beta, seed]
    deps:
      - build/problem
      - build/context
      - build/firmware
      - src/certmpc/simulation
    outs:
      - reports/closed_loop
    metrics:
      - reports/closed_loop.json
      - reports/episodes.json

  package:
    desc: Gather the C and its evidence into a candidate bundle.
    cmd: python pipelines/package.py
    deps:
      - build/problem
      - build/context
      - build/firmware
      - build/measured
      - models/winner
      - reports/certificate
      - reports/closed_loop
      - reports/closed_loop.json
      - reports/episodes.json
      - src/certmpc/release
    outs:
      - build/bundle

  promote:
    desc: The gate. Only a bundle that passes becomes the firmware.
    cmd: python pipelines/promote.py
    params: [budgets, epsilon, beta]
    deps:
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
