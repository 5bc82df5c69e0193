// Generated from the step function of Soma. Do not edit.
#pragma once

namespace spiking {

struct SomaStep {
  static constexpr int kStates = 1, kCoefficients = 2, kNumbers = 2;
  static constexpr int kInputs = 1, kOutputs = 1;
  static constexpr bool kHasOutput = true;
  static constexpr Index kUsualOptions = 256;
  static constexpr SPIKING_INLINE bool uniform(int index) { return false; }
  static constexpr SPIKING_INLINE bool has_gradient(int index) { return index == 0; }

  template <class V>
  static SPIKING_INLINE void step(Index options, const V* x, V* state, const V* coefficient,
                                  const V* number, V* output) {
    const V r_0 = state[0];
    const V decay_6 = coefficient[0];
    const V threshold_7 = coefficient[1];
    const V reset_size_8 = number[0];
    const V excess_13 = (x[0] - r_0) - threshold_7;
    const V spikes_16 = (excess_13 > fill<V>(0.0)) ? fill<V>(1.0) : V{};
    const V t_19 = (r_0 * decay_6) + (spikes_16 * reset_size_8);
    output[0] = spikes_16;
    state[0] = t_19;
  }

  struct Fixed {
    static constexpr bool kReplays = true;
    static constexpr int kSaved = 1;
    static constexpr SPIKING_INLINE bool learns(int index) { return false; }

    template <class V>
    static SPIKING_INLINE void replay(Index options, const V* x, V* state, const V* coefficient,
                                      const V* number, V* saved) {
      const V r_0 = state[0];
      const V decay_6 = coefficient[0];
      const V threshold_7 = coefficient[1];
      const V reset_size_8 = number[0];
      const V excess_13 = (x[0] - r_0) - threshold_7;
      const V spikes_16 = (excess_13 > fill<V>(0.0)) ? fill<V>(1.0) : V{};
      const V t_19 = (r_0 * decay_6) + (spikes_16 * reset_size_8);
      state[0] = t_19;
      saved[0] = excess_13;
    }

    template <class V>
    static SPIKING_INLINE void adjoint(Index options, const V* x, const V* saved,
                                       const V* grad_output, V* grad_state, const V* coefficient,
                                       const V* number, V* total, V* grad_x) {
      const V decay_6 = coefficient[0];
      const V sharpness_9 = number[1];
      const V excess_13 = saved[0];
      V t_26;
      if (options >> 4 & 1) {  // detach_reset
        t_26 = grad_output[0];
      } else {
        const V reset_size_8 = number[0];
        t_26 = grad_output[0] + (grad_state[0] * reset_size_8);
      }
      V t_65;
      if (options >> 5 & 1) {  // atan
        const V t_28 = sharpness_9 * fill<V>(1.5707963267948966);
        const V t_29 = excess_13 * t_28;
        const V t_32 = fill<V>(1.0) / ((t_29 * t_29) + fill<V>(1.0));
        t_65 = t_32 * (sharpness_9 * fill<V>(0.5));
      } else {
        const V t_37 = maths::abs(excess_13) * sharpness_9;
        if (options >> 6 & 1) {  // fast_sigmoid
          const V t_38 = t_37 + fill<V>(1.0);
          t_65 = fill<V>(1.0) / (t_38 * t_38);
        } else {
          if (options >> 7 & 1) {  // triangle
            const V t_41 = fill<V>(1.0) - t_37;
            const V t_43 = (t_41 < fill<V>(0.0)) ? fill<V>(0.0) : t_41;
            t_65 = t_43 * sharpness_9;
          } else {
            if (options >> 8 & 1) {  // gaussian
              const V t_46 = sharpness_9 * fill<V>(0.7071067811865476);
              const V t_47 = excess_13 * t_46;
              const V t_50 = maths::exp_nonpositive(-(t_47 * t_47));
              const V t_52 = sharpness_9 * fill<V>(0.3989422804014327);
              t_65 = t_50 * t_52;
            } else {
              const V t_56 = -maths::abs(excess_13 * sharpness_9);
              const V tail_57 = maths::exp_nonpositive(t_56);
              const V t_59 = tail_57 + fill<V>(1.0);
              t_65 = (tail_57 * sharpness_9) / (t_59 * t_59);
            }
          }
        }
      }
      const V t_66 = t_26 * t_65;
      const V t_68 = (grad_state[0] * decay_6) - t_66;
      grad_x[0] = t_66;
      grad_state[0] = t_68;
    }
  };

  struct Learning {
    static constexpr bool kReplays = true;
    static constexpr int kSaved = 1;
    static constexpr SPIKING_INLINE bool learns(int index) { return index == 0 || index == 1; }

    template <class V>
    static SPIKING_INLINE void replay(Index options, const V* x, V* state, const V* coefficient,
                                      const V* number, V* saved) {
      const V r_0 = state[0];
      const V decay_6 = coefficient[0];
      const V threshold_7 = coefficient[1];
      const V reset_size_8 = number[0];
      const V excess_13 = (x[0] - r_0) - threshold_7;
      const V spikes_16 = (excess_13 > fill<V>(0.0)) ? fill<V>(1.0) : V{};
      const V t_19 = (r_0 * decay_6) + (spikes_16 * reset_size_8);
      state[0] = t_19;
      saved[0] = r_0;
    }

    template <class V>
    static SPIKING_INLINE void adjoint(Index options, const V* x, const V* saved,
                                       const V* grad_output, V* grad_state, const V* coefficient,
                                       const V* number, V* total, V* grad_x) {
      const V r_0 = saved[0];
      const V decay_6 = coefficient[0];
      const V threshold_7 = coefficient[1];
      const V sharpness_9 = number[1];
      const V excess_13 = (x[0] - r_0) - threshold_7;
      const V t_23 = grad_state[0] * r_0;
      V t_26;
      if (options >> 4 & 1) {  // detach_reset
        t_26 = grad_output[0];
      } else {
        const V reset_size_8 = number[0];
        t_26 = grad_output[0] + (grad_state[0] * reset_size_8);
      }
      V t_65;
      if (options >> 5 & 1) {  // atan
        const V t_28 = sharpness_9 * fill<V>(1.5707963267948966);
        const V t_29 = excess_13 * t_28;
        const V t_32 = fill<V>(1.0) / ((t_29 * t_29) + fill<V>(1.0));
        t_65 = t_32 * (sharpness_9 * fill<V>(0.5));
      } else {
        const V t_37 = maths::abs(excess_13) * sharpness_9;
        if (options >> 6 & 1) {  // fast_sigmoid
          const V t_38 = t_37 + fill<V>(1.0);
          t_65 = fill<V>(1.0) / (t_38 * t_38);
        } else {
          if (options >> 7 & 1) {  // triangle
            const V t_41 = fill<V>(1.0) - t_37;
            const V t_43 = (t_41 < fill<V>(0.0)) ? fill<V>(0.0) : t_41;
            t_65 = t_43 * sharpness_9;
          } else {
            if (options >> 8 & 1) {  // gaussian
              const V t_46 = sharpness_9 * fill<V>(0.7071067811865476);
              const V t_47 = excess_13 * t_46;
              const V t_50 = maths::exp_nonpositive(-(t_47 * t_47));
              const V t_52 = sharpness_9 * fill<V>(0.3989422804014327);
              t_65 = t_50 * t_52;
            } else {
              const V t_56 = -maths::abs(excess_13 * sharpness_9);
              const V tail_57 = maths::exp_nonpositive(t_56);
              const V t_59 = tail_57 + fill<V>(1.0);
              t_65 = (tail_57 * sharpness_9) / (t_59 * t_59);
            }
          }
        }
      }
      const V t_66 = t_26 * t_65;
      const V t_67 = -t_66;
      const V t_68 = (grad_state[0] * decay_6) - t_66;
      grad_x[0] = t_66;
      grad_state[0] = t_68;
      total[0] += t_23;
      total[1] += t_67;
    }
  };
};

}  // namespace spiking
