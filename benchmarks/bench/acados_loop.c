/* acados as a tracking controller, through its C interface. A whole step is one call. */
#include <time.h>
#include <stdlib.h>
#include <string.h>

#include "acados_c/ocp_nlp_interface.h"
#include "blasfeo_d_aux.h"

#define MOST_FUNCTIONS 8
#define MOST_ROWS 128

/* The fields of `_Problem` in acados_controller.py. */
typedef struct {
    int N, nx, nu;
    int one_iteration, full_condensing, implicit;
    int boxed;  /* how many states have the soft limit |x| <= box_limit */
    int curved; /* how many rows g(x) <= 0 there are */
    int moving; /* whether the reference changes between steps */
    double dt, box_limit, box_price;
    int *box_index;
    double *weights, *u_lower, *u_upper;
    double *reference; /* a row [x, u] per node */
    double *x, *u;     /* the measurement, and the answer */
} Problem;

typedef struct {
    char name[40];
    int first_node, last_node;
    external_function_casadi code;
} Model;

typedef struct {
    Problem p;
    ocp_nlp_config *config;
    ocp_nlp_dims *dims;
    void *options;
    ocp_nlp_in *in;
    ocp_nlp_out *out;
    ocp_nlp_solver *solver;
    int models;
    Model model[MOST_FUNCTIONS];
} Peer;

static ocp_nlp_config *configuration(const Problem *p) {
    ocp_nlp_plan_t *plan = ocp_nlp_plan_create(p->N);
    plan->nlp_solver = p->one_iteration ? SQP_RTI : SQP;
    plan->ocp_qp_solver_plan.qp_solver =
        p->full_condensing ? FULL_CONDENSING_HPIPM : PARTIAL_CONDENSING_HPIPM;
    for (int node = 0; node <= p->N; node++) {
        plan->nlp_cost[node] = LINEAR_LS;
        plan->nlp_constraints[node] = BGH;
        if (node == p->N) break;
        plan->nlp_dynamics[node] = p->implicit ? CONTINUOUS_MODEL : DISCRETE_MODEL;
        plan->sim_solver_plan[node].sim_solver = p->implicit ? IRK : INVALID_SIM_SOLVER;
    }
    return ocp_nlp_config_create(*plan);
}

static void size_limits(Peer *peer, int node, const char *name, int size) {
    ocp_nlp_dims_set_constraints(peer->config, peer->dims, node, name, &size);
}

/* As in hyperocp, the first node has no limits on its state. */
static void set_sizes(Peer *peer) {
    const Problem *p = &peer->p;
    int nx[p->N + 1], nu[p->N + 1], nz[p->N + 1], ns[p->N + 1];
    for (int node = 0; node <= p->N; node++) {
        nx[node] = p->nx;
        nu[node] = node < p->N ? p->nu : 0;
        nz[node] = 0;
        ns[node] = node ? p->boxed : 0;
    }
    ocp_nlp_dims_set_opt_vars(peer->config, peer->dims, "nx", nx);
    ocp_nlp_dims_set_opt_vars(peer->config, peer->dims, "nu", nu);
    ocp_nlp_dims_set_opt_vars(peer->config, peer->dims, "nz", nz);
    ocp_nlp_dims_set_opt_vars(peer->config, peer->dims, "ns", ns);
    for (int node = 0; node <= p->N; node++) {
        int residuals = nx[node] + nu[node];
        ocp_nlp_dims_set_cost(peer->config, peer->dims, node, "ny", &residuals);
        size_limits(peer, node, "nbx", node ? p->boxed : p->nx);
        size_limits(peer, node, node ? "nsbx" : "nbxe", node ? p->boxed : p->nx);
        size_limits(peer, node, "nh", node ? p->curved : 0);
        size_limits(peer, node, "nbu", nu[node]);
    }
}

Peer *peer_create(const Problem *problem) {
    Peer *peer = calloc(1, sizeof(Peer));
    peer->p = *problem;
    peer->config = configuration(problem);
    peer->dims = ocp_nlp_dims_create(peer->config);
    set_sizes(peer);
    peer->options = ocp_nlp_solver_opts_create(peer->config, peer->dims);
    return peer;
}

void peer_option(Peer *peer, const char *name, void *value) {
    if (strncmp(name, "dynamics_", 9)) {
        ocp_nlp_solver_opts_set(peer->config, peer->options, name, value);
        return;
    }
    for (int node = 0; node < peer->p.N; node++)
        ocp_nlp_solver_opts_set_at_stage(peer->config, peer->options, node, name, value);
}

/* `parts` are the six functions that CasADi generates for one of its own. */
void peer_model(Peer *peer, const char *name, int first_node, int last_node, void **parts) {
    Model *model = &peer->model[peer->models++];
    strncpy(model->name, name, sizeof model->name - 1);
    model->first_node = first_node;
    model->last_node = last_node;
    model->code.casadi_fun = parts[0];
    model->code.casadi_work = parts[1];
    model->code.casadi_sparsity_in = parts[2];
    model->code.casadi_sparsity_out = parts[3];
    model->code.casadi_n_in = parts[4];
    model->code.casadi_n_out = parts[5];
    external_function_casadi_create(&model->code);
}

static void set_cost(Peer *peer, int node, const char *name, void *value) {
    ocp_nlp_cost_model_set(peer->config, peer->dims, peer->in, node, name, value);
}

static void set_limit(Peer *peer, int node, const char *name, void *value) {
    ocp_nlp_constraints_model_set(peer->config, peer->dims, peer->in, node, name, value);
}

static double *filled(double *row, double value) {
    for (int i = 0; i < MOST_ROWS; i++) row[i] = value;
    return row;
}

static void pose_cost(Peer *peer, int node) {
    const Problem *p = &peer->p;
    int size = p->nx + (node < p->N ? p->nu : 0);
    double matrix[size * size], row[MOST_ROWS], one = 1.0;
    memset(matrix, 0, sizeof matrix);
    for (int i = 0; i < size; i++) matrix[i * size + i] = 1.0;
    set_cost(peer, node, "Vx", matrix);
    set_cost(peer, node, "Vu", matrix + p->nx * size);
    for (int i = 0; i < size; i++) matrix[i * size + i] = p->weights[i];
    set_cost(peer, node, "W", matrix);
    set_cost(peer, node, "yref", p->reference + node * (p->nx + p->nu));
    set_cost(peer, node, "scaling", &one);
    if (node && p->boxed) {
        /* acados minimises half of our cost. */
        set_cost(peer, node, "zl", filled(row, p->box_price / 2));
        set_cost(peer, node, "zu", row);
        set_cost(peer, node, "Zl", filled(row, 0.0));
        set_cost(peer, node, "Zu", row);
    }
}

static void pose_limits(Peer *peer, int node) {
    const Problem *p = &peer->p;
    int all[MOST_ROWS];
    double row[MOST_ROWS];
    for (int i = 0; i < MOST_ROWS; i++) all[i] = i;
    if (node < p->N) {
        set_limit(peer, node, "idxbu", all);
        set_limit(peer, node, "lbu", p->u_lower);
        set_limit(peer, node, "ubu", p->u_upper);
    }
    if (!node) {
        set_limit(peer, node, "idxbx", all);
        set_limit(peer, node, "idxbxe", all);
    }
    if (node && p->boxed) {
        set_limit(peer, node, "idxbx", p->box_index);
        set_limit(peer, node, "idxsbx", all);
        set_limit(peer, node, "lbx", filled(row, -p->box_limit));
        set_limit(peer, node, "ubx", filled(row, p->box_limit));
    }
    if (node && p->curved) {
        /* This version of acados has no one-sided rows. */
        set_limit(peer, node, "lh", filled(row, -1e3));
        set_limit(peer, node, "uh", filled(row, 0.0));
    }
}

static void pose_models(Peer *peer) {
    for (Model *m = peer->model; m < peer->model + peer->models; m++) {
        for (int node = m->first_node; node <= m->last_node; node++) {
            if (!strncmp(m->name, "nl_constr", 9))
                set_limit(peer, node, m->name, &m->code);
            else
                ocp_nlp_dynamics_model_set(peer->config, peer->dims, peer->in, node, m->name, &m->code);
        }
    }
}

/* Start again, with every node at `x` and `u`. A new solver reads the weights only if they are new. */
void peer_reset(Peer *peer) {
    Problem *p = &peer->p;
    if (peer->solver) {
        ocp_nlp_solver_destroy(peer->solver);
        ocp_nlp_out_destroy(peer->out);
        ocp_nlp_in_destroy(peer->in);
    }
    peer->in = ocp_nlp_in_create(peer->config, peer->dims);
    peer->out = ocp_nlp_out_create(peer->config, peer->dims);
    for (int node = 0; node <= p->N; node++) {
        pose_cost(peer, node);
        pose_limits(peer, node);
        ocp_nlp_out_set(peer->config, peer->dims, peer->out, node, "x", p->x);
        if (node == p->N) break;
        ocp_nlp_out_set(peer->config, peer->dims, peer->out, node, "u", p->u);
        ocp_nlp_in_set(peer->config, peer->dims, peer->in, node, "Ts", &p->dt);
    }
    pose_models(peer);
    peer->solver = ocp_nlp_solver_create(peer->config, peer->dims, peer->options);
    ocp_nlp_precompute(peer->solver, peer->in, peer->out);
}

/* A node stores its input, its state and its slacks, in that order. The ends have fewer limits. */
static void shift(Peer *peer) {
    const Problem *p = &peer->p;
    ocp_nlp_out *out = peer->out;
    for (int next = 1; next < p->N; next++) {
        int slacks = 2 * peer->dims->ns[next - 1];
        blasfeo_dveccp(p->nu + p->nx + slacks, out->ux + next, 0, out->ux + next - 1, 0);
        blasfeo_dveccp(p->nx, out->pi + next, 0, out->pi + next - 1, 0);
        if (next > 1) blasfeo_dveccp(2 * peer->dims->ni[next], out->lam + next, 0, out->lam + next - 1, 0);
    }
    blasfeo_dveccp(p->nx, out->ux + p->N, 0, out->ux + p->N - 1, p->nu);
}

/* Return acados' status, which is 0 for success. */
static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* The time that all steps have taken, without Python's part. */
double peer_seconds;

int peer_step(Peer *peer, int shifts) {
    Problem *p = &peer->p;
    peer_seconds -= now();
    if (shifts) shift(peer);
    if (p->moving)
        for (int node = 0; node <= p->N; node++)
            set_cost(peer, node, "yref", p->reference + node * (p->nx + p->nu));
    set_limit(peer, 0, "lbx", p->x);
    set_limit(peer, 0, "ubx", p->x);
    int status = ocp_nlp_solve(peer->solver, peer->in, peer->out);
    ocp_nlp_out_get(peer->config, peer->dims, peer->out, 0, "u", p->u);
    peer_seconds += now();
    return status;
}
