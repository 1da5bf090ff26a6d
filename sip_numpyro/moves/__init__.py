"""The exact moves. Each leaves the posterior invariant, and its docstring gives its proposal and its ratio.

There are M components with weights w, locations mu and other parameters theta, and x_k = (mu_k, theta_k). Row
i has the allocation z_i, and n_k of the n rows are in component k. Unless a move names another, its target is

    p(M, w, x) prod_i w_{z_i} f(y_i | x_{z_i}),

where the prior p holds the repulsions R(w) = prod_{j<k} |w_j - w_k|^(2 gamma) and R(mu), the product of
|mu_jd - mu_kd|^zeta. With the allocations summed out, the likelihood is L = prod_i sum_k w_k f(y_i | x_k).
A proposal is accepted with the probability min(1, ratio).
"""
