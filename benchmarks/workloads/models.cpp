// The likelihoods of the jobs `seabirds`, `shy` and `sites`, for TMB. They share a file so as to be compiled once.
// Whatever does not depend on the animal is computed outside the loop over animals.
#include <TMB.hpp>

#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR model

// The probability of surviving from the first capture to the last.
template <class Type>
Type known_survival(const vector<Type>& phi, int first, int last) {
  Type probability = 1;
  for (int t = first; t < last; t++) probability *= phi(t);
  return probability;
}

// The rest of the probability of history i: its captures and misses, and never being seen again.
template <class Type>
Type sightings(const matrix<int>& y, int i, int first, int last, const vector<Type>& phi, const vector<Type>& p,
               const vector<Type>& missed) {
  Type probability = 1;
  for (int t = y.cols() - 2; t >= last; t--) probability = 1 - phi(t) * (1 - missed(t) * probability);
  for (int t = first; t < last; t++) probability *= y(i, t + 1) ? p(t) : missed(t);
  return probability;
}

// phi ~ time * sex + age + mass; p ~ time * sex
template <class Type>
Type seabirds(objective_function<Type>* model) {
  DATA_IMATRIX(y);
  DATA_IVECTOR(first);
  DATA_IVECTOR(last);
  DATA_IVECTOR(sex);
  DATA_VECTOR(mass);
  PARAMETER_MATRIX(logit_phi);  // interval by sex
  PARAMETER_MATRIX(logit_p);
  PARAMETER(adult);
  PARAMETER(effect);  // of mass
  int k = y.cols() - 1;
  vector<Type> phi(k), p[2], missed[2];
  for (int s = 0; s < 2; s++) {
    p[s] = invlogit(vector<Type>(logit_p.col(s)));
    missed[s] = Type(1) - p[s];
  }
  Type nll = 0;
  for (int i = 0; i < y.rows(); i++) {
    Type young = effect * mass(i), old = young + adult;
    for (int t = first(i); t < k; t++) phi(t) = invlogit(logit_phi(t, sex(i)) + (t == first(i) ? young : old));
    nll -= log(known_survival(phi, first(i), last(i)) *
               sightings<Type>(y, i, first(i), last(i), phi, p[sex(i)], missed[sex(i)]));
  }
  return nll;
}

// phi ~ time + age + mass; p ~ time, with a normal effect on p that is integrated by Gauss-Hermite quadrature.
template <class Type>
Type shy(objective_function<Type>* model) {
  DATA_IMATRIX(y);
  DATA_IVECTOR(first);
  DATA_IVECTOR(last);
  DATA_VECTOR(mass);
  DATA_VECTOR(nodes);
  DATA_VECTOR(weights);
  PARAMETER_VECTOR(logit_phi);
  PARAMETER_VECTOR(logit_p);
  PARAMETER(adult);
  PARAMETER(effect);  // of mass
  PARAMETER(log_sigma);
  int k = y.cols() - 1;
  vector<Type> phi(k);
  vector<vector<Type> > p(nodes.size()), missed(nodes.size());
  for (int j = 0; j < nodes.size(); j++) {
    p(j) = invlogit(vector<Type>(logit_p + exp(log_sigma) * nodes(j)));
    missed(j) = Type(1) - p(j);
  }
  Type nll = 0;
  for (int i = 0; i < y.rows(); i++) {
    Type young = effect * mass(i), old = young + adult, average = 0;
    for (int t = first(i); t < k; t++) phi(t) = invlogit(logit_phi(t) + (t == first(i) ? young : old));
    for (int j = 0; j < nodes.size(); j++)
      average += weights(j) * sightings<Type>(y, i, first(i), last(i), phi, p(j), missed(j));
    nll -= log(known_survival(phi, first(i), last(i)) * average);
  }
  return nll;
}

// phi ~ state + time; p ~ state + time; psi ~ 0 + state:to_state, by the forward algorithm on the distinct histories.
template <class Type>
Type sites(objective_function<Type>* model) {
  DATA_IMATRIX(y);  // 0, or the state from 1
  DATA_IVECTOR(first);
  DATA_IVECTOR(last);
  DATA_VECTOR(freq);
  PARAMETER_VECTOR(logit_phi);  // in the first state
  PARAMETER_VECTOR(logit_p);
  PARAMETER_VECTOR(effect);  // on phi, of each other state
  PARAMETER_VECTOR(effect_on_p);
  PARAMETER_VECTOR(log_odds);
  int k = y.cols() - 1, n = effect.size() + 1, at = 0;
  matrix<Type> psi(n, n);
  for (int a = 0; a < n; a++) {
    for (int b = 0; b < n; b++) psi(a, b) = a == b ? Type(1) : exp(log_odds(at++));
    Type total = psi.row(a).sum();
    psi.row(a) /= total;
  }
  array<Type> seen(n, n, k), missed(n, n, k), never_again(n, k + 1);
  vector<Type> p(n), alpha(n), next(n);
  for (int a = 0; a < n; a++) never_again(a, k) = 1;
  for (int t = k - 1; t >= 0; t--) {
    for (int b = 0; b < n; b++) p(b) = invlogit(logit_p(t) + (b ? effect_on_p(b - 1) : Type(0)));
    for (int a = 0; a < n; a++) {
      Type phi = invlogit(logit_phi(t) + (a ? effect(a - 1) : Type(0)));
      never_again(a, t) = 1 - phi;
      for (int b = 0; b < n; b++) {
        seen(a, b, t) = phi * psi(a, b) * p(b);
        missed(a, b, t) = phi * psi(a, b) * (1 - p(b));
        never_again(a, t) += missed(a, b, t) * never_again(b, t + 1);
      }
    }
  }
  Type nll = 0;
  for (int i = 0; i < y.rows(); i++) {
    alpha(y(i, first(i)) - 1) = 1;
    for (int t = first(i); t < last(i); t++) {
      // A known state costs one term.
      int from = y(i, t), to = y(i, t + 1);
      next.setZero();
      for (int a = from ? from - 1 : 0; a < (from ? from : n); a++) {
        if (to)
          next(to - 1) += alpha(a) * seen(a, to - 1, t);
        else
          for (int b = 0; b < n; b++) next(b) += alpha(a) * missed(a, b, t);
      }
      alpha = next;
    }
    int state = y(i, last(i)) - 1;
    nll -= freq(i) * log(alpha(state) * never_again(state, last(i)));
  }
  return nll;
}

#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR this

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(job);
  return job == "seabirds" ? seabirds(this) : job == "shy" ? shy(this) : sites(this);
}
