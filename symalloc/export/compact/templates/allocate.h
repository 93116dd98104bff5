// <insert summary>
#ifndef allocate_header
#define allocate_header

#include <stddef.h>

/* Each column has `count` entries. Without `class_index`, all users are in class 0. */
typedef struct {
    int count;
    const int *class_index;
    // <insert user_columns>
} allocate_users;

typedef struct {
    int count;
    // <insert class_columns>
} allocate_classes;

// <if parameters>
typedef struct {
    // <insert parameter_fields>
} allocate_parameters;
// <else>
typedef struct allocate_parameters allocate_parameters; /* This model has none. */
// <end>

typedef struct {
    double objective;
    double capacity_price; /* the derivative of the objective in the capacity */
    double gap;            /* the distance from the objective to a dual bound */
    int certified;         /* whether the proofs' conditions hold, and the gap meets a relative 1e-9 */
} allocate_result;

enum {
    allocate_success,    /* y holds an allocation. Only a certified one is known to be feasible and best. */
    allocate_invalid,    /* There are no users, or there is a missing column, a bad number, or a stray class. */
    allocate_infeasible, /* Some class cannot meet its bounds, or no capacity price meets the capacity. */
    allocate_unbounded   /* Some amount, or the objective, is not finite. */
};

/* Returns the number of doubles that `work` must hold. */
size_t allocate_work_size(int users, int classes);

/* Writes each user's amount to y, and returns a status. With NULL for `classes` there is one class, and with NULL for
 * `parameters` they have the values that they had at export. */
int allocate_solve(const allocate_users *users, const allocate_classes *classes, const allocate_parameters *parameters,
    double capacity, double *y, double *work, allocate_result *result);

#endif
