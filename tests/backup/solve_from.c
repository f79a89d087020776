/* The exact backup alone, from any start. It is appended to NAME_solver.c; NAME stands for the controller's name. */

void solve_from(const NAME_params *params, const float *plans, const float *multipliers, float *u, int *solved, int count)
{
    for (int i = 0; i < count; ++i) {
        NAME_point point;
        (void)NAME_read(&params[i], &point);
#ifdef SCHEDULED
        (void)NAME_schedule(&point);
#endif
        solved[i] = solve(&point, &plans[i * N_PLAN], &multipliers[i * N_ROWS], &u[i * N_INPUTS]);
    }
}
