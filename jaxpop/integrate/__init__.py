"""Integration of a piecewise-smooth ODE with resets, in loops that can be vectorised.

The independent variable is the *phase*: time scaled so that a season runs from 0 to 1.

- One step: `method` holds a `stepper`, from `runge_kutta`, `diagonally_implicit` or
  `diffrax_solvers`. An implicit stage is solved by `newton`, on a `flat_field`.
- Or one `taylor` step, on an analytic field: `expansion` gives the coefficients, by the arithmetic
  of `series`.
- Its size: `controller` adapts it to one of the `error_norms`, and `pulses` limits it.
- The right-hand side: `field` evaluates the traced equations, in which `switches` finds the
  `nonsmooth` operations. `filippov` adds sliding modes and resets, and `ode` bundles all that.
- A switch: `events` locates it, and `saltation` carries derivatives across it.
- The loop: `integrator` steps to a given phase, and `poincare` to a section, which `roots`
  finds within a Taylor step. `dense_output` gathers statistics on the way, and `sampling` the
  states at chosen phases.
- Derivatives: `variational` adds tangents to an ODE, and `season` makes them JAX's derivatives.
  A `quadrature` gives means that have derivatives too.
- Delays: a `history` at nodes makes a delay equation an ODE. A smooth one is solved faster by the
  `method_of_steps`, which reads its past from a `ring`.

The words are those of Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations I*,
and of di Bernardo, Budd, Champneys and Kowalczyk, *Piecewise-smooth Dynamical Systems*.
"""
