// The CJS likelihood of phi ~ time + weight; p ~ time, for TMB.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IMATRIX(y);
  DATA_IVECTOR(first);
  DATA_IVECTOR(last);
  DATA_VECTOR(weight);
  PARAMETER_VECTOR(by_time);
  PARAMETER(slope);
  PARAMETER_VECTOR(logit_p);
  int k = y.cols() - 1;
  vector<Type> p = invlogit(logit_p);
  Type nll = 0;
  for (int i = 0; i < y.rows(); i++) {
    Type effect = slope * weight(i), probability = 1;
    for (int t = k - 1; t >= first(i); t--) {
      Type phi = invlogit(by_time(t) + effect);
      if (t >= last(i))
        probability = 1 - phi + phi * (1 - p(t)) * probability;
      else
        probability *= phi * (y(i, t + 1) ? p(t) : 1 - p(t));
    }
    nll -= log(probability);
  }
  return nll;
}
