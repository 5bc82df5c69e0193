// Generated from the step function of NormLif. Do not edit.
#pragma once

namespace spiking {

struct NormLifStep {
  static constexpr int kStates = 1, kCoefficients = 6, kNumbers = 2;
  static constexpr int kInputs = 1, kOutputs = 1;
  static constexpr bool kHasOutput = true;
  static constexpr Index kUsualOptions = 61;
  static constexpr SPIKING_INLINE bool uniform(int index) { return false; }
  static constexpr SPIKING_INLINE bool has_gradient(int index) { return index == 0; }

  template <class V>
  static SPIKING_INLINE void step(Index options, const V* x, V* state, const V* coefficient,
                                  const V* number, V* output) {
    const V v_0 = state[0];
    const V threshold_11 = coefficient[1];
    const V scale_12 = coefficient[2];
    const V shift_13 = coefficient[3];
    const V kept_15 = coefficient[5];
    const V rest_16 = number[0];
    const V x_22 = ((x[0] * scale_12) + shift_13) * kept_15;
    V moved_31;
    if (options >> 0 & 1) {  // leaky
      const V leak_10 = coefficient[0];
      V drive_26;
      if (options >> 2 & 1) {  // decay_input
        drive_26 = x_22 - (v_0 - rest_16);
      } else {
        drive_26 = rest_16 - v_0;
      }
      V t_29;
      if (options >> 1 & 1) {  // divides
        t_29 = drive_26 / leak_10;
      } else {
        t_29 = drive_26 * leak_10;
      }
      moved_31 = v_0 + t_29;
    } else {
      moved_31 = v_0;
    }
    V h_33;
    if (options >> 2 & 1) {  // decay_input
      h_33 = moved_31;
    } else {
      h_33 = moved_31 + x_22;
    }
    const V excess_34 = h_33 - threshold_11;
    const V spikes_37 = (excess_34 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
    V t_44;
    if (options >> 3 & 1) {  // hard_reset
      t_44 = (spikes_37 * rest_16) + ((fill<V>(1.0) - spikes_37) * h_33);
    } else {
      t_44 = h_33 - (spikes_37 * threshold_11);
    }
    output[0] = spikes_37;
    state[0] = t_44;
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
      const V scale_12 = coefficient[2];
      const V shift_13 = coefficient[3];
      const V kept_15 = coefficient[5];
      const V rest_16 = number[0];
      const V x_22 = ((x[0] * scale_12) + shift_13) * kept_15;
      V moved_31;
      if (options >> 0 & 1) {  // leaky
        const V leak_10 = coefficient[0];
        V drive_26;
        if (options >> 2 & 1) {  // decay_input
          drive_26 = x_22 - (v_0 - rest_16);
        } else {
          drive_26 = rest_16 - v_0;
        }
        V t_29;
        if (options >> 1 & 1) {  // divides
          t_29 = drive_26 / leak_10;
        } else {
          t_29 = drive_26 * leak_10;
        }
        moved_31 = v_0 + t_29;
      } else {
        moved_31 = v_0;
      }
      V h_33;
      if (options >> 2 & 1) {  // decay_input
        h_33 = moved_31;
      } else {
        h_33 = moved_31 + x_22;
      }
      const V excess_34 = h_33 - threshold_11;
      const V spikes_37 = (excess_34 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
      V t_44;
      if (options >> 3 & 1) {  // hard_reset
        t_44 = (spikes_37 * rest_16) + ((fill<V>(1.0) - spikes_37) * h_33);
      } else {
        t_44 = h_33 - (spikes_37 * threshold_11);
      }
      state[0] = t_44;
      saved[0] = h_33;
    }

    template <class V>
    static SPIKING_INLINE void adjoint(Index options, const V* x, const V* saved,
                                       const V* grad_output, V* grad_state, const V* coefficient,
                                       const V* number, V* total, V* grad_x) {
      const V leak_10 = coefficient[0];
      const V threshold_11 = coefficient[1];
      const V scale_12 = coefficient[2];
      const V kept_15 = coefficient[5];
      const V sharpness_17 = number[1];
      const V h_33 = saved[0];
      const V excess_34 = h_33 - threshold_11;
      V t_52;
      if (options >> 3 & 1) {  // hard_reset
        const V spikes_37 = (excess_34 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
        t_52 = grad_state[0] * (fill<V>(1.0) - spikes_37);
      } else {
        t_52 = grad_state[0];
      }
      V t_57;
      if (options >> 4 & 1) {  // detach_reset
        t_57 = grad_output[0];
      } else {
        V t_55;
        if (options >> 3 & 1) {  // hard_reset
          const V rest_16 = number[0];
          t_55 = (grad_state[0] * rest_16) - (grad_state[0] * h_33);
        } else {
          t_55 = (-grad_state[0]) * threshold_11;
        }
        t_57 = grad_output[0] + t_55;
      }
      V t_96;
      if (options >> 5 & 1) {  // atan
        const V t_59 = sharpness_17 * fill<V>(1.5707963267948966);
        const V t_60 = excess_34 * t_59;
        const V t_63 = fill<V>(1.0) / ((t_60 * t_60) + fill<V>(1.0));
        t_96 = t_63 * (sharpness_17 * fill<V>(0.5));
      } else {
        const V t_68 = maths::abs(excess_34) * sharpness_17;
        if (options >> 6 & 1) {  // fast_sigmoid
          const V t_69 = t_68 + fill<V>(1.0);
          t_96 = fill<V>(1.0) / (t_69 * t_69);
        } else {
          if (options >> 7 & 1) {  // triangle
            const V t_72 = fill<V>(1.0) - t_68;
            const V t_74 = (t_72 < fill<V>(0.0)) ? fill<V>(0.0) : t_72;
            t_96 = t_74 * sharpness_17;
          } else {
            if (options >> 8 & 1) {  // gaussian
              const V t_77 = sharpness_17 * fill<V>(0.7071067811865476);
              const V t_78 = excess_34 * t_77;
              const V t_81 = maths::exp_nonpositive(-(t_78 * t_78));
              const V t_83 = sharpness_17 * fill<V>(0.3989422804014327);
              t_96 = t_81 * t_83;
            } else {
              const V t_87 = -maths::abs(excess_34 * sharpness_17);
              const V tail_88 = maths::exp_nonpositive(t_87);
              const V t_90 = tail_88 + fill<V>(1.0);
              t_96 = (tail_88 * sharpness_17) / (t_90 * t_90);
            }
          }
        }
      }
      const V t_99 = t_52 + (t_57 * t_96);
      const V t_103 = t_99 * leak_10;
      V t_112;
      if (options >> 1 & 1) {  // divides
        if (options >> 0 & 1) {  // leaky
          t_112 = t_99 - (t_99 / leak_10);
        } else {
          t_112 = t_99;
        }
      } else {
        if (options >> 0 & 1) {  // leaky
          t_112 = t_99 - t_103;
        } else {
          t_112 = t_99;
        }
      }
      V t_137;
      if (options >> 2 & 1) {  // decay_input
        if (options >> 1 & 1) {  // divides
          if (options >> 0 & 1) {  // leaky
            t_137 = ((t_99 / leak_10) * kept_15) * scale_12;
          } else {
            t_137 = fill<V>(0.0);
          }
        } else {
          if (options >> 0 & 1) {  // leaky
            t_137 = (t_103 * kept_15) * scale_12;
          } else {
            t_137 = fill<V>(0.0);
          }
        }
      } else {
        t_137 = (t_99 * kept_15) * scale_12;
      }
      grad_x[0] = t_137;
      grad_state[0] = t_112;
    }
  };

  struct Learning {
    static constexpr bool kReplays = true;
    static constexpr int kSaved = 1;
    static constexpr SPIKING_INLINE bool learns(int index) { return index == 0 || index == 1 || index == 2 || index == 3; }

    template <class V>
    static SPIKING_INLINE void replay(Index options, const V* x, V* state, const V* coefficient,
                                      const V* number, V* saved) {
      const V v_0 = state[0];
      const V threshold_11 = coefficient[1];
      const V scale_12 = coefficient[2];
      const V shift_13 = coefficient[3];
      const V kept_15 = coefficient[5];
      const V rest_16 = number[0];
      const V x_22 = ((x[0] * scale_12) + shift_13) * kept_15;
      V moved_31;
      if (options >> 0 & 1) {  // leaky
        const V leak_10 = coefficient[0];
        V drive_26;
        if (options >> 2 & 1) {  // decay_input
          drive_26 = x_22 - (v_0 - rest_16);
        } else {
          drive_26 = rest_16 - v_0;
        }
        V t_29;
        if (options >> 1 & 1) {  // divides
          t_29 = drive_26 / leak_10;
        } else {
          t_29 = drive_26 * leak_10;
        }
        moved_31 = v_0 + t_29;
      } else {
        moved_31 = v_0;
      }
      V h_33;
      if (options >> 2 & 1) {  // decay_input
        h_33 = moved_31;
      } else {
        h_33 = moved_31 + x_22;
      }
      const V excess_34 = h_33 - threshold_11;
      const V spikes_37 = (excess_34 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
      V t_44;
      if (options >> 3 & 1) {  // hard_reset
        t_44 = (spikes_37 * rest_16) + ((fill<V>(1.0) - spikes_37) * h_33);
      } else {
        t_44 = h_33 - (spikes_37 * threshold_11);
      }
      state[0] = t_44;
      saved[0] = v_0;
    }

    template <class V>
    static SPIKING_INLINE void adjoint(Index options, const V* x, const V* saved,
                                       const V* grad_output, V* grad_state, const V* coefficient,
                                       const V* number, V* total, V* grad_x) {
      const V v_0 = saved[0];
      const V leak_10 = coefficient[0];
      const V threshold_11 = coefficient[1];
      const V scale_12 = coefficient[2];
      const V shift_13 = coefficient[3];
      const V mean_14 = coefficient[4];
      const V kept_15 = coefficient[5];
      const V rest_16 = number[0];
      const V sharpness_17 = number[1];
      const V x_22 = ((x[0] * scale_12) + shift_13) * kept_15;
      V drive_26;
      if (options >> 2 & 1) {  // decay_input
        drive_26 = x_22 - (v_0 - rest_16);
      } else {
        drive_26 = rest_16 - v_0;
      }
      V moved_31;
      if (options >> 0 & 1) {  // leaky
        V t_29;
        if (options >> 1 & 1) {  // divides
          t_29 = drive_26 / leak_10;
        } else {
          t_29 = drive_26 * leak_10;
        }
        moved_31 = v_0 + t_29;
      } else {
        moved_31 = v_0;
      }
      V h_33;
      if (options >> 2 & 1) {  // decay_input
        h_33 = moved_31;
      } else {
        h_33 = moved_31 + x_22;
      }
      const V excess_34 = h_33 - threshold_11;
      const V spikes_37 = (excess_34 >= fill<V>(0.0)) ? fill<V>(1.0) : V{};
      const V t_47 = -grad_state[0];
      V t_52;
      if (options >> 3 & 1) {  // hard_reset
        t_52 = grad_state[0] * (fill<V>(1.0) - spikes_37);
      } else {
        t_52 = grad_state[0];
      }
      V t_57;
      if (options >> 4 & 1) {  // detach_reset
        t_57 = grad_output[0];
      } else {
        V t_55;
        if (options >> 3 & 1) {  // hard_reset
          t_55 = (grad_state[0] * rest_16) - (grad_state[0] * h_33);
        } else {
          t_55 = t_47 * threshold_11;
        }
        t_57 = grad_output[0] + t_55;
      }
      V t_96;
      if (options >> 5 & 1) {  // atan
        const V t_59 = sharpness_17 * fill<V>(1.5707963267948966);
        const V t_60 = excess_34 * t_59;
        const V t_63 = fill<V>(1.0) / ((t_60 * t_60) + fill<V>(1.0));
        t_96 = t_63 * (sharpness_17 * fill<V>(0.5));
      } else {
        const V t_68 = maths::abs(excess_34) * sharpness_17;
        if (options >> 6 & 1) {  // fast_sigmoid
          const V t_69 = t_68 + fill<V>(1.0);
          t_96 = fill<V>(1.0) / (t_69 * t_69);
        } else {
          if (options >> 7 & 1) {  // triangle
            const V t_72 = fill<V>(1.0) - t_68;
            const V t_74 = (t_72 < fill<V>(0.0)) ? fill<V>(0.0) : t_72;
            t_96 = t_74 * sharpness_17;
          } else {
            if (options >> 8 & 1) {  // gaussian
              const V t_77 = sharpness_17 * fill<V>(0.7071067811865476);
              const V t_78 = excess_34 * t_77;
              const V t_81 = maths::exp_nonpositive(-(t_78 * t_78));
              const V t_83 = sharpness_17 * fill<V>(0.3989422804014327);
              t_96 = t_81 * t_83;
            } else {
              const V t_87 = -maths::abs(excess_34 * sharpness_17);
              const V tail_88 = maths::exp_nonpositive(t_87);
              const V t_90 = tail_88 + fill<V>(1.0);
              t_96 = (tail_88 * sharpness_17) / (t_90 * t_90);
            }
          }
        }
      }
      const V t_97 = t_57 * t_96;
      const V t_99 = t_52 + t_97;
      V t_101;
      if (options >> 3 & 1) {  // hard_reset
        t_101 = -t_97;
      } else {
        t_101 = (t_47 * spikes_37) - t_97;
      }
      const V t_103 = t_99 * leak_10;
      const V t_107 = t_99 / leak_10;
      V t_112;
      if (options >> 1 & 1) {  // divides
        if (options >> 0 & 1) {  // leaky
          t_112 = t_99 - t_107;
        } else {
          t_112 = t_99;
        }
      } else {
        if (options >> 0 & 1) {  // leaky
          t_112 = t_99 - t_103;
        } else {
          t_112 = t_99;
        }
      }
      const V t_113 = t_107 * kept_15;
      const V t_114 = t_103 * kept_15;
      const V t_115 = t_99 * kept_15;
      const V t_119 = x[0] - mean_14;
      V t_125;
      if (options >> 1 & 1) {  // divides
        if (options >> 0 & 1) {  // leaky
          t_125 = (-t_99) * ((drive_26 / leak_10) / leak_10);
        } else {
          t_125 = fill<V>(0.0);
        }
      } else {
        if (options >> 0 & 1) {  // leaky
          t_125 = t_99 * drive_26;
        } else {
          t_125 = fill<V>(0.0);
        }
      }
      V t_129;
      if (options >> 2 & 1) {  // decay_input
        if (options >> 1 & 1) {  // divides
          if (options >> 0 & 1) {  // leaky
            t_129 = t_113 * t_119;
          } else {
            t_129 = fill<V>(0.0);
          }
        } else {
          if (options >> 0 & 1) {  // leaky
            t_129 = t_114 * t_119;
          } else {
            t_129 = fill<V>(0.0);
          }
        }
      } else {
        t_129 = t_115 * t_119;
      }
      V t_133;
      if (options >> 2 & 1) {  // decay_input
        if (options >> 1 & 1) {  // divides
          if (options >> 0 & 1) {  // leaky
            t_133 = t_113;
          } else {
            t_133 = fill<V>(0.0);
          }
        } else {
          if (options >> 0 & 1) {  // leaky
            t_133 = t_114;
          } else {
            t_133 = fill<V>(0.0);
          }
        }
      } else {
        t_133 = t_115;
      }
      V t_137;
      if (options >> 2 & 1) {  // decay_input
        if (options >> 1 & 1) {  // divides
          if (options >> 0 & 1) {  // leaky
            t_137 = t_113 * scale_12;
          } else {
            t_137 = fill<V>(0.0);
          }
        } else {
          if (options >> 0 & 1) {  // leaky
            t_137 = t_114 * scale_12;
          } else {
            t_137 = fill<V>(0.0);
          }
        }
      } else {
        t_137 = t_115 * scale_12;
      }
      grad_x[0] = t_137;
      grad_state[0] = t_112;
      total[0] += t_125;
      total[1] += t_101;
      total[2] += t_129;
      total[3] += t_133;
    }
  };
};

}  // namespace spiking
