// Generated from the step function of Lif. Do not edit.
#pragma once

namespace spiking {

struct LifStep {
  static constexpr int kStates = 1, kCoefficients = 2, kNumbers = 2;
  static constexpr int kInputs = 1, kOutputs = 1;
  static constexpr bool kHasOutput = true;
  static constexpr Index kUsualOptions = 13;
  static constexpr SPIKING_INLINE bool uniform(int index) { return false; }
  static constexpr SPIKING_INLINE bool has_gradient(int index) { return index == 0; }

  template <class V>
  static SPIKING_INLINE void step(Index options, const V* x, V* state, const V* coefficient,
                                  const V* number, V* output) {
    const V v_0 = state[0];
    const V threshold_11 = coefficient[1];
    const V rest_12 = number[0];
    V moved_24;
    if (options >> 0 & 1) {  // leaky
      const V leak_10 = coefficient[0];
      V drive_19;
      if (options >> 2 & 1) {  // decay_input
        drive_19 = x[0] - (v_0 - rest_12);
      } else {
        drive_19 = rest_12 - v_0;
      }
      V t_22;
      if (options >> 1 & 1) {  // divides
        t_22 = drive_19 / leak_10;
      } else {
        t_22 = drive_19 * leak_10;
      }
      moved_24 = v_0 + t_22;
    } else {
      moved_24 = v_0;
    }
    V h_26;
    if (options >> 2 & 1) {  // decay_input
      h_26 = moved_24;
    } else {
      h_26 = moved_24 + x[0];
    }
    const V excess_27 = h_26 - threshold_11;
    const V spikes_30 = (excess_27 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
    V t_37;
    if (options >> 3 & 1) {  // hard_reset
      t_37 = (spikes_30 * rest_12) + ((fill<V>(1.0) - spikes_30) * h_26);
    } else {
      t_37 = h_26 - (spikes_30 * threshold_11);
    }
    output[0] = spikes_30;
    state[0] = t_37;
  }

  struct Fixed {
    static constexpr bool kReplays = true;
    static constexpr int kSaved = 1;
    static constexpr SPIKING_INLINE bool learns(int index) { return false; }

    template <class V>
    static SPIKING_INLINE void replay(Index options, const V* x, V* state, const V* coefficient,
                                      const V* number, V* saved) {
      const V v_0 = state[0];
      const V threshold_11 = coefficient[1];
      const V rest_12 = number[0];
      V moved_24;
      if (options >> 0 & 1) {  // leaky
        const V leak_10 = coefficient[0];
        V drive_19;
        if (options >> 2 & 1) {  // decay_input
          drive_19 = x[0] - (v_0 - rest_12);
        } else {
          drive_19 = rest_12 - v_0;
        }
        V t_22;
        if (options >> 1 & 1) {  // divides
          t_22 = drive_19 / leak_10;
        } else {
          t_22 = drive_19 * leak_10;
        }
        moved_24 = v_0 + t_22;
      } else {
        moved_24 = v_0;
      }
      V h_26;
      if (options >> 2 & 1) {  // decay_input
        h_26 = moved_24;
      } else {
        h_26 = moved_24 + x[0];
      }
      const V excess_27 = h_26 - threshold_11;
      const V spikes_30 = (excess_27 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
      V t_37;
      if (options >> 3 & 1) {  // hard_reset
        t_37 = (spikes_30 * rest_12) + ((fill<V>(1.0) - spikes_30) * h_26);
      } else {
        t_37 = h_26 - (spikes_30 * threshold_11);
      }
      state[0] = t_37;
      saved[0] = h_26;
    }

    template <class V>
    static SPIKING_INLINE void adjoint(Index options, const V* x, const V* saved,
                                       const V* grad_output, V* grad_state, const V* coefficient,
                                       const V* number, V* total, V* grad_x) {
      const V leak_10 = coefficient[0];
      const V threshold_11 = coefficient[1];
      const V sharpness_13 = number[1];
      const V h_26 = saved[0];
      const V excess_27 = h_26 - threshold_11;
      V t_45;
      if (options >> 3 & 1) {  // hard_reset
        const V spikes_30 = (excess_27 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
        t_45 = grad_state[0] * (fill<V>(1.0) - spikes_30);
      } else {
        t_45 = grad_state[0];
      }
      V t_50;
      if (options >> 4 & 1) {  // detach_reset
        t_50 = grad_output[0];
      } else {
        V t_48;
        if (options >> 3 & 1) {  // hard_reset
          const V rest_12 = number[0];
          t_48 = (grad_state[0] * rest_12) - (grad_state[0] * h_26);
        } else {
          t_48 = (-grad_state[0]) * threshold_11;
        }
        t_50 = grad_output[0] + t_48;
      }
      V t_89;
      if (options >> 5 & 1) {  // atan
        const V t_52 = sharpness_13 * fill<V>(1.5707963267948966);
        const V t_53 = excess_27 * t_52;
        const V t_56 = fill<V>(1.0) / ((t_53 * t_53) + fill<V>(1.0));
        t_89 = t_56 * (sharpness_13 * fill<V>(0.5));
      } else {
        const V t_61 = maths::abs(excess_27) * sharpness_13;
        if (options >> 6 & 1) {  // fast_sigmoid
          const V t_62 = t_61 + fill<V>(1.0);
          t_89 = fill<V>(1.0) / (t_62 * t_62);
        } else {
          if (options >> 7 & 1) {  // triangle
            const V t_65 = fill<V>(1.0) - t_61;
            const V t_67 = (t_65 < fill<V>(0.0)) ? fill<V>(0.0) : t_65;
            t_89 = t_67 * sharpness_13;
          } else {
            if (options >> 8 & 1) {  // gaussian
              const V t_70 = sharpness_13 * fill<V>(0.7071067811865476);
              const V t_71 = excess_27 * t_70;
              const V t_74 = maths::exp_nonpositive(-(t_71 * t_71));
              const V t_76 = sharpness_13 * fill<V>(0.3989422804014327);
              t_89 = t_74 * t_76;
            } else {
              const V t_80 = -maths::abs(excess_27 * sharpness_13);
              const V tail_81 = maths::exp_nonpositive(t_80);
              const V t_83 = tail_81 + fill<V>(1.0);
              t_89 = (tail_81 * sharpness_13) / (t_83 * t_83);
            }
          }
        }
      }
      const V t_92 = t_45 + (t_50 * t_89);
      const V t_96 = t_92 * leak_10;
      V t_105;
      if (options >> 1 & 1) {  // divides
        if (options >> 0 & 1) {  // leaky
          t_105 = t_92 - (t_92 / leak_10);
        } else {
          t_105 = t_92;
        }
      } else {
        if (options >> 0 & 1) {  // leaky
          t_105 = t_92 - t_96;
        } else {
          t_105 = t_92;
        }
      }
      V t_112;
      if (options >> 2 & 1) {  // decay_input
        if (options >> 1 & 1) {  // divides
          if (options >> 0 & 1) {  // leaky
            t_112 = t_92 / leak_10;
          } else {
            t_112 = fill<V>(0.0);
          }
        } else {
          if (options >> 0 & 1) {  // leaky
            t_112 = t_96;
          } else {
            t_112 = fill<V>(0.0);
          }
        }
      } else {
        t_112 = t_92;
      }
      grad_x[0] = t_112;
      grad_state[0] = t_105;
    }
  };

  struct Learning {
    static constexpr bool kReplays = true;
    static constexpr int kSaved = 1;
    static constexpr SPIKING_INLINE bool learns(int index) { return index == 0 || index == 1; }

    template <class V>
    static SPIKING_INLINE void replay(Index options, const V* x, V* state, const V* coefficient,
                                      const V* number, V* saved) {
      const V v_0 = state[0];
      const V threshold_11 = coefficient[1];
      const V rest_12 = number[0];
      V moved_24;
      if (options >> 0 & 1) {  // leaky
        const V leak_10 = coefficient[0];
        V drive_19;
        if (options >> 2 & 1) {  // decay_input
          drive_19 = x[0] - (v_0 - rest_12);
        } else {
          drive_19 = rest_12 - v_0;
        }
        V t_22;
        if (options >> 1 & 1) {  // divides
          t_22 = drive_19 / leak_10;
        } else {
          t_22 = drive_19 * leak_10;
        }
        moved_24 = v_0 + t_22;
      } else {
        moved_24 = v_0;
      }
      V h_26;
      if (options >> 2 & 1) {  // decay_input
        h_26 = moved_24;
      } else {
        h_26 = moved_24 + x[0];
      }
      const V excess_27 = h_26 - threshold_11;
      const V spikes_30 = (excess_27 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
      V t_37;
      if (options >> 3 & 1) {  // hard_reset
        t_37 = (spikes_30 * rest_12) + ((fill<V>(1.0) - spikes_30) * h_26);
      } else {
        t_37 = h_26 - (spikes_30 * threshold_11);
      }
      state[0] = t_37;
      saved[0] = v_0;
    }

    template <class V>
    static SPIKING_INLINE void adjoint(Index options, const V* x, const V* saved,
                                       const V* grad_output, V* grad_state, const V* coefficient,
                                       const V* number, V* total, V* grad_x) {
      const V v_0 = saved[0];
      const V leak_10 = coefficient[0];
      const V threshold_11 = coefficient[1];
      const V rest_12 = number[0];
      const V sharpness_13 = number[1];
      V drive_19;
      if (options >> 2 & 1) {  // decay_input
        drive_19 = x[0] - (v_0 - rest_12);
      } else {
        drive_19 = rest_12 - v_0;
      }
      V moved_24;
      if (options >> 0 & 1) {  // leaky
        V t_22;
        if (options >> 1 & 1) {  // divides
          t_22 = drive_19 / leak_10;
        } else {
          t_22 = drive_19 * leak_10;
        }
        moved_24 = v_0 + t_22;
      } else {
        moved_24 = v_0;
      }
      V h_26;
      if (options >> 2 & 1) {  // decay_input
        h_26 = moved_24;
      } else {
        h_26 = moved_24 + x[0];
      }
      const V excess_27 = h_26 - threshold_11;
      const V spikes_30 = (excess_27 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
      const V t_40 = -grad_state[0];
      V t_45;
      if (options >> 3 & 1) {  // hard_reset
        t_45 = grad_state[0] * (fill<V>(1.0) - spikes_30);
      } else {
        t_45 = grad_state[0];
      }
      V t_50;
      if (options >> 4 & 1) {  // detach_reset
        t_50 = grad_output[0];
      } else {
        V t_48;
        if (options >> 3 & 1) {  // hard_reset
          t_48 = (grad_state[0] * rest_12) - (grad_state[0] * h_26);
        } else {
          t_48 = t_40 * threshold_11;
        }
        t_50 = grad_output[0] + t_48;
      }
      V t_89;
      if (options >> 5 & 1) {  // atan
        const V t_52 = sharpness_13 * fill<V>(1.5707963267948966);
        const V t_53 = excess_27 * t_52;
        const V t_56 = fill<V>(1.0) / ((t_53 * t_53) + fill<V>(1.0));
        t_89 = t_56 * (sharpness_13 * fill<V>(0.5));
      } else {
        const V t_61 = maths::abs(excess_27) * sharpness_13;
        if (options >> 6 & 1) {  // fast_sigmoid
          const V t_62 = t_61 + fill<V>(1.0);
          t_89 = fill<V>(1.0) / (t_62 * t_62);
        } else {
          if (options >> 7 & 1) {  // triangle
            const V t_65 = fill<V>(1.0) - t_61;
            const V t_67 = (t_65 < fill<V>(0.0)) ? fill<V>(0.0) : t_65;
            t_89 = t_67 * sharpness_13;
          } else {
            if (options >> 8 & 1) {  // gaussian
              const V t_70 = sharpness_13 * fill<V>(0.7071067811865476);
              const V t_71 = excess_27 * t_70;
              const V t_74 = maths::exp_nonpositive(-(t_71 * t_71));
              const V t_76 = sharpness_13 * fill<V>(0.3989422804014327);
              t_89 = t_74 * t_76;
            } else {
              const V t_80 = -maths::abs(excess_27 * sharpness_13);
              const V tail_81 = maths::exp_nonpositive(t_80);
              const V t_83 = tail_81 + fill<V>(1.0);
              t_89 = (tail_81 * sharpness_13) / (t_83 * t_83);
            }
          }
        }
      }
      const V t_90 = t_50 * t_89;
      const V t_92 = t_45 + t_90;
      V t_94;
      if (options >> 3 & 1) {  // hard_reset
        t_94 = -t_90;
      } else {
        t_94 = (t_40 * spikes_30) - t_90;
      }
      const V t_96 = t_92 * leak_10;
      V t_105;
      if (options >> 1 & 1) {  // divides
        if (options >> 0 & 1) {  // leaky
          t_105 = t_92 - (t_92 / leak_10);
        } else {
          t_105 = t_92;
        }
      } else {
        if (options >> 0 & 1) {  // leaky
          t_105 = t_92 - t_96;
        } else {
          t_105 = t_92;
        }
      }
      V t_108;
      if (options >> 1 & 1) {  // divides
        if (options >> 0 & 1) {  // leaky
          t_108 = (-t_92) * ((drive_19 / leak_10) / leak_10);
        } else {
          t_108 = fill<V>(0.0);
        }
      } else {
        if (options >> 0 & 1) {  // leaky
          t_108 = t_92 * drive_19;
        } else {
          t_108 = fill<V>(0.0);
        }
      }
      V t_112;
      if (options >> 2 & 1) {  // decay_input
        if (options >> 1 & 1) {  // divides
          if (options >> 0 & 1) {  // leaky
            t_112 = t_92 / leak_10;
          } else {
            t_112 = fill<V>(0.0);
          }
        } else {
          if (options >> 0 & 1) {  // leaky
            t_112 = t_96;
          } else {
            t_112 = fill<V>(0.0);
          }
        }
      } else {
        t_112 = t_92;
      }
      grad_x[0] = t_112;
      grad_state[0] = t_105;
      total[0] += t_108;
      total[1] += t_94;
    }
  };
};

}  // namespace spiking
