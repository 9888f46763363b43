// The Arnason-Schwarz likelihood of phi ~ state + mass; p ~ state; psi ~ state:to_state, for TMB.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IMATRIX(y);  // 0, or the state from 1
  DATA_IVECTOR(first);
  DATA_IVECTOR(last);
  DATA_VECTOR(mass);
  PARAMETER_VECTOR(by_state);
  PARAMETER(slope);
  PARAMETER_VECTOR(logit_p);
  PARAMETER_VECTOR(log_odds);
  int k = by_state.size(), at = 0;
  vector<Type> p = invlogit(logit_p), phi(k), alpha(k), next(k);
  matrix<Type> seen(k, k), missed(k, k);
  for (int a = 0; a < k; a++) {
    vector<Type> odds(k);
    for (int b = 0; b < k; b++) odds(b) = a == b ? Type(1) : exp(log_odds(at++));
    odds /= odds.sum();
    for (int b = 0; b < k; b++) {
      seen(a, b) = odds(b) * p(b);
      missed(a, b) = odds(b) * (1 - p(b));
    }
  }
  Type nll = 0;
  for (int i = 0; i < y.rows(); i++) {
    Type effect = slope * mass(i), dead = 0;
    for (int a = 0; a < k; a++) phi(a) = invlogit(by_state(a) + effect);
    // Constant zeros stay off the tape, so a known state costs one term.
    alpha.setZero();
    alpha(y(i, first(i)) - 1) = 1;
    for (int t = first(i) + 1; t < y.cols(); t++) {
      next.setZero();
      for (int a = 0; a < k; a++) {
        if (y(i, t - 1) && y(i, t - 1) != a + 1) continue;
        Type survivors = alpha(a) * phi(a);
        if (t > last(i)) dead += alpha(a) - survivors;
        if (y(i, t))
          next(y(i, t) - 1) += survivors * seen(a, y(i, t) - 1);
        else
          for (int b = 0; b < k; b++) next(b) += survivors * missed(a, b);
      }
      alpha = next;
    }
    nll -= log(alpha.sum() + dead);
  }
  return nll;
}
