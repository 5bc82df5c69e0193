// Generated from the step function of Iir. Do not edit.
#pragma once

namespace spiking {

struct IirStep {
  static constexpr int kStates = 2, kCoefficients = 3, kNumbers = 1;
  static constexpr int kInputs = 1, kOutputs = 1;
  static constexpr bool kHasOutput = true;
  static constexpr Index kUsualOptions = 0;
  static constexpr SPIKING_INLINE bool uniform(int index) { return false; }
  static constexpr SPIKING_INLINE bool has_gradient(int index) { return index == 0; }

  template <class V>
  static SPIKING_INLINE void step(Index options, const V* x, V* state, const V* coefficient,
                                  const V* number, V* output) {
    const V u_0 = state[0];
    const V f_1 = state[1];
    const V decay_m_2 = coefficient[0];
    const V decay_s_3 = coefficient[1];
    const V gain_4 = coefficient[2];
    const V u_7 = (decay_s_3 * u_0) + x[0];
    const V t_10 = (decay_m_2 * f_1) + (gain_4 * u_7);
    output[0] = t_10;
    state[0] = u_7;
    state[1] = t_10;
  }

  struct Fixed {
    static constexpr bool kReplays = false;
    static constexpr int kSaved = 0;
    static constexpr SPIKING_INLINE bool learns(int index) { return false; }

    template <class V>
    static SPIKING_INLINE void replay(Index options, const V* x, V* state, const V* coefficient,
                                      const V* number, V* saved) {
      const V u_0 = state[0];
      const V f_1 = state[1];
      const V decay_m_2 = coefficient[0];
      const V decay_s_3 = coefficient[1];
      const V gain_4 = coefficient[2];
      const V u_7 = (decay_s_3 * u_0) + x[0];
      const V t_10 = (decay_m_2 * f_1) + (gain_4 * u_7);
      state[0] = u_7;
      state[1] = t_10;
    }

    template <class V>
    static SPIKING_INLINE void adjoint(Index options, const V* x, const V* saved,
                                       const V* grad_output, V* grad_state, const V* coefficient,
                                       const V* number, V* total, V* grad_x) {
      const V decay_m_2 = coefficient[0];
      const V decay_s_3 = coefficient[1];
      const V gain_4 = coefficient[2];
      const V t_14 = grad_output[0] + grad_state[1];
      const V t_17 = grad_state[0] + (t_14 * gain_4);
      const V t_18 = t_14 * decay_m_2;
      const V t_20 = t_17 * decay_s_3;
      grad_x[0] = t_17;
      grad_state[0] = t_20;
      grad_state[1] = t_18;
    }
  };

  struct Learning {
    static constexpr bool kReplays = true;
    static constexpr int kSaved = 2;
    static constexpr SPIKING_INLINE bool learns(int index) { return index == 0 || index == 1 || index == 2; }

    template <class V>
    static SPIKING_INLINE void replay(Index options, const V* x, V* state, const V* coefficient,
                                      const V* number, V* saved) {
      const V u_0 = state[0];
      const V f_1 = state[1];
      const V decay_m_2 = coefficient[0];
      const V decay_s_3 = coefficient[1];
      const V gain_4 = coefficient[2];
      const V u_7 = (decay_s_3 * u_0) + x[0];
      const V t_10 = (decay_m_2 * f_1) + (gain_4 * u_7);
      state[0] = u_7;
      state[1] = t_10;
      saved[0] = u_0;
      saved[1] = f_1;
    }

    template <class V>
    static SPIKING_INLINE void adjoint(Index options, const V* x, const V* saved,
                                       const V* grad_output, V* grad_state, const V* coefficient,
                                       const V* number, V* total, V* grad_x) {
      const V u_0 = saved[0];
      const V f_1 = saved[1];
      const V decay_m_2 = coefficient[0];
      const V decay_s_3 = coefficient[1];
      const V gain_4 = coefficient[2];
      const V u_7 = (decay_s_3 * u_0) + x[0];
      const V t_14 = grad_output[0] + grad_state[1];
      const V t_16 = t_14 * u_7;
      const V t_17 = grad_state[0] + (t_14 * gain_4);
      const V t_18 = t_14 * decay_m_2;
      const V t_19 = t_14 * f_1;
      const V t_20 = t_17 * decay_s_3;
      const V t_21 = t_17 * u_0;
      grad_x[0] = t_17;
      grad_state[0] = t_20;
      grad_state[1] = t_18;
      total[0] += t_19;
      total[1] += t_21;
      total[2] += t_16;
    }
  };
};

}  // namespace spiking
