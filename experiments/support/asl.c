/* One .nl file as AMPL's own library reads and differentiates it, in the form of CasADi's external
   functions. So Ipopt gets its derivatives as it does from AMPL, with no Python in between. A maximum
   becomes a minimum, and what cannot be evaluated is NaN. */

#include <math.h>
#include <string.h>

#include "asl.h"

typedef long long Index;
/* A sparsity is the numbers of rows and columns, where each column starts, and each entry's row. */
enum { NONE, ONE, X, C, JACOBIAN, HESSIAN };
static Index *sparsities[HESSIAN + 1];
static ASL *asl;
static double sense, *weights;

static Index *sparsity(Index rows, Index columns, Index entries) {
    Index *found = M1zapalloc((3 + columns + entries) * sizeof(Index));
    found[0] = rows, found[1] = columns, found[2 + columns] = entries;
    return found;
}

static Index *column(Index rows) {
    Index *found = sparsity(rows, 1, rows);
    for (Index i = 0; i < rows; i++) found[4 + i] = i;
    return found;
}

static Index *jacobian_sparsity(void) {
    Index *found = sparsity(n_con, n_var, nzc), *starts = found + 2;
    starts[n_var] = 0;
    for (int i = 0; i < n_con; i++)
        for (cgrad *entry = Cgrad[i]; entry; entry = entry->next)
            starts[entry->varno + 1]++, starts[n_var + 1 + entry->goff] = i;
    for (int j = 0; j < n_var; j++) starts[j + 1] += starts[j];
    return found;
}

static Index *hessian_sparsity(void) {
    Index entries = sphsetup(-1, n_obj > 0, n_con > 0, 1), *found = sparsity(n_var, n_var, entries);
    for (int j = 0; j < n_var; j++) found[2 + j] = sputinfo->hcolstarts[j];
    for (Index k = 0; k < entries; k++) found[3 + n_var + k] = sputinfo->hrownos[k];
    return found;
}

/* Gives 0 on success. The functions of the file before are then no longer valid. */
int load(char *file) {
    if (asl) ASL_free(&asl);
    asl = ASL_alloc(ASL_read_pfgh);
    FILE *opened = jac0dim(file, strlen(file));
    X0 = M1zapalloc(n_var * sizeof(real));
    if (nfunc || pfgh_read(opened, ASL_return_read_err | ASL_findgroups)) return 1;
    sense = n_obj && objtype[0] ? -1 : 1, weights = M1zapalloc((n_obj + 1) * sizeof(real));
    asl->i.congrd_mode = 2;
    Index *all[] = {column(0), column(1), column(n_var), column(n_con), jacobian_sparsity(),
                    hessian_sparsity()};
    memcpy(sparsities, all, sizeof all);
    return 0;
}

static void fill(double *array, Index count, double value) {
    while (count--) array[count] = value;
}

static void objective(double *x, double *value, double *gradient) {
    fint fault = 0;
    double f = n_obj ? sense * objval(0, x, &fault) : 0;
    if (value) *value = fault ? NAN : f;
    if (!gradient) return;
    fill(gradient, n_var, 0);
    if (n_obj && !fault) objgrd(0, x, gradient, &fault);
    for (int j = 0; j < n_var; j++) gradient[j] *= fault ? NAN : sense;
}

static void rows(double *x, double *values, double *entries) {
    fint fault = 0;
    xknowne(x, &fault);
    for (int i = 0; i < n_con; i++) {
        fault = 0;
        double value = conival(i, x, &fault);
        if (values) values[i] = fault ? NAN : value;
        if (entries && !fault) congrd(i, x, entries, &fault);
        if (entries && fault)
            for (cgrad *entry = Cgrad[i]; entry; entry = entry->next) entries[entry->goff] = NAN;
    }
    xunknown();
}

#define FUNCTION(name, inputs, outputs, ...)                                     \
    static const int name##_shapes[] = {__VA_ARGS__};                            \
    Index name##_n_in(void) { return inputs; }                                   \
    Index name##_n_out(void) { return outputs; }                                 \
    Index *name##_sparsity_in(Index i) { return sparsities[name##_shapes[i]]; }  \
    Index *name##_sparsity_out(Index i) { return name##_sparsity_in(inputs + i); } \
    int name(double **in, double **out, Index *integers, double *reals, int memory)

FUNCTION(start_and_limits, 0, 5, X, X, X, C, C) {
    for (int j = 0; j < n_var; j++)
        out[0][j] = X0[j], out[1][j] = LUv[2 * j], out[2][j] = LUv[2 * j + 1];
    for (int i = 0; i < n_con; i++) out[3][i] = LUrhs[2 * i], out[4][i] = LUrhs[2 * i + 1];
    return 0;
}

FUNCTION(f, 1, 1, X, ONE) { return objective(in[0], out[0], NULL), 0; }
FUNCTION(c, 1, 1, X, C) { return rows(in[0], out[0], NULL), 0; }
FUNCTION(grad_f, 2, 2, X, NONE, ONE, X) { return objective(in[0], out[0], out[1]), 0; }
FUNCTION(jac_g, 2, 2, X, NONE, C, JACOBIAN) { return rows(in[0], out[0], out[1]), 0; }

/* The library takes second derivatives where it last took the values. */
FUNCTION(hess_lag, 4, 1, X, NONE, ONE, C, HESSIAN) {
    objective(in[0], NULL, NULL), rows(in[0], NULL, NULL);
    weights[0] = sense * *in[2];
    sphes(out[0], -1, n_obj ? weights : NULL, n_con ? in[3] : NULL);
    return 0;
}
