"""Generated from the step function of NormLif. Do not edit."""

import triton
import triton.language as tl

from spiking.kernels.backends.triton import triton_maths as maths


@triton.jit
def step(OPTIONS: tl.constexpr, x, state, coefficient, number):
    v_0 = state[0]
    threshold_11 = coefficient[1]
    scale_12 = coefficient[2]
    shift_13 = coefficient[3]
    kept_15 = coefficient[5]
    rest_16 = number[0]
    x_22 = ((x[0] * scale_12) + shift_13) * kept_15
    if OPTIONS >> 0 & 1:  # leaky
        leak_10 = coefficient[0]
        if OPTIONS >> 2 & 1:  # decay_input
            drive_26 = x_22 - (v_0 - rest_16)
        else:
            drive_26 = rest_16 - v_0
        if OPTIONS >> 1 & 1:  # divides
            t_29 = maths.divide(drive_26, leak_10)
        else:
            t_29 = drive_26 * leak_10
        moved_31 = v_0 + t_29
    else:
        moved_31 = v_0
    if OPTIONS >> 2 & 1:  # decay_input
        h_33 = moved_31
    else:
        h_33 = moved_31 + x_22
    excess_34 = h_33 - threshold_11
    spikes_37 = (excess_34 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
    if OPTIONS >> 3 & 1:  # hard_reset
        t_40 = (maths.fill(x[0], 1.0) - spikes_37) * h_33
        t_44 = (spikes_37 * rest_16) + t_40
    else:
        t_44 = h_33 - (spikes_37 * threshold_11)
    return (spikes_37,), (t_44,)


@triton.jit
def replay_fixed(OPTIONS: tl.constexpr, x, state, coefficient, number):
    v_0 = state[0]
    threshold_11 = coefficient[1]
    scale_12 = coefficient[2]
    shift_13 = coefficient[3]
    kept_15 = coefficient[5]
    rest_16 = number[0]
    x_22 = ((x[0] * scale_12) + shift_13) * kept_15
    if OPTIONS >> 0 & 1:  # leaky
        leak_10 = coefficient[0]
        if OPTIONS >> 2 & 1:  # decay_input
            drive_26 = x_22 - (v_0 - rest_16)
        else:
            drive_26 = rest_16 - v_0
        if OPTIONS >> 1 & 1:  # divides
            t_29 = maths.divide(drive_26, leak_10)
        else:
            t_29 = drive_26 * leak_10
        moved_31 = v_0 + t_29
    else:
        moved_31 = v_0
    if OPTIONS >> 2 & 1:  # decay_input
        h_33 = moved_31
    else:
        h_33 = moved_31 + x_22
    excess_34 = h_33 - threshold_11
    spikes_37 = (excess_34 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
    if OPTIONS >> 3 & 1:  # hard_reset
        t_40 = (maths.fill(x[0], 1.0) - spikes_37) * h_33
        t_44 = (spikes_37 * rest_16) + t_40
    else:
        t_44 = h_33 - (spikes_37 * threshold_11)
    return (t_44,), (h_33,)


@triton.jit
def adjoint_fixed(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    leak_10 = coefficient[0]
    threshold_11 = coefficient[1]
    scale_12 = coefficient[2]
    kept_15 = coefficient[5]
    sharpness_17 = number[1]
    h_33 = saved[0]
    excess_34 = h_33 - threshold_11
    if OPTIONS >> 3 & 1:  # hard_reset
        spikes_37 = (excess_34 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
        t_52 = grad_state[0] * (maths.fill(x[0], 1.0) - spikes_37)
    else:
        t_52 = grad_state[0]
    if OPTIONS >> 4 & 1:  # detach_reset
        t_57 = grad_output[0]
    else:
        if OPTIONS >> 3 & 1:  # hard_reset
            rest_16 = number[0]
            t_55 = (grad_state[0] * rest_16) - (grad_state[0] * h_33)
        else:
            t_55 = (-grad_state[0]) * threshold_11
        t_57 = grad_output[0] + t_55
    if OPTIONS >> 5 & 1:  # atan
        t_59 = sharpness_17 * maths.fill(x[0], 1.5707963267948966)
        t_60 = excess_34 * t_59
        t_62 = (t_60 * t_60) + maths.fill(x[0], 1.0)
        t_65 = sharpness_17 * maths.fill(x[0], 0.5)
        t_96 = (maths.fill(x[0], 1.0) / t_62) * t_65
    else:
        t_68 = tl.abs(excess_34) * sharpness_17
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_69 = t_68 + maths.fill(x[0], 1.0)
            t_96 = maths.fill(x[0], 1.0) / (t_69 * t_69)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_72 = maths.fill(x[0], 1.0) - t_68
                t_74 = tl.where(t_72 < maths.fill(x[0], 0.0), maths.fill(x[0], 0.0), t_72)
                t_96 = t_74 * sharpness_17
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_77 = sharpness_17 * maths.fill(x[0], 0.7071067811865476)
                    t_78 = excess_34 * t_77
                    t_83 = sharpness_17 * maths.fill(x[0], 0.3989422804014327)
                    t_96 = tl.exp(-(t_78 * t_78)) * t_83
                else:
                    tail_88 = tl.exp(-tl.abs(excess_34 * sharpness_17))
                    t_90 = tail_88 + maths.fill(x[0], 1.0)
                    t_96 = (tail_88 * sharpness_17) / (t_90 * t_90)
    t_99 = t_52 + (t_57 * t_96)
    t_103 = t_99 * leak_10
    if OPTIONS >> 1 & 1:  # divides
        if OPTIONS >> 0 & 1:  # leaky
            t_112 = t_99 - (t_99 / leak_10)
        else:
            t_112 = t_99
    else:
        if OPTIONS >> 0 & 1:  # leaky
            t_112 = t_99 - t_103
        else:
            t_112 = t_99
    if OPTIONS >> 2 & 1:  # decay_input
        if OPTIONS >> 1 & 1:  # divides
            if OPTIONS >> 0 & 1:  # leaky
                t_137 = ((t_99 / leak_10) * kept_15) * scale_12
            else:
                t_137 = maths.fill(x[0], 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_137 = (t_103 * kept_15) * scale_12
            else:
                t_137 = maths.fill(x[0], 0.0)
    else:
        t_137 = (t_99 * kept_15) * scale_12
    return (t_137,), (t_112,), (x[0], x[0], x[0], x[0], x[0], x[0])


@triton.jit
def replay_learning(OPTIONS: tl.constexpr, x, state, coefficient, number):
    v_0 = state[0]
    threshold_11 = coefficient[1]
    scale_12 = coefficient[2]
    shift_13 = coefficient[3]
    kept_15 = coefficient[5]
    rest_16 = number[0]
    x_22 = ((x[0] * scale_12) + shift_13) * kept_15
    if OPTIONS >> 0 & 1:  # leaky
        leak_10 = coefficient[0]
        if OPTIONS >> 2 & 1:  # decay_input
            drive_26 = x_22 - (v_0 - rest_16)
        else:
            drive_26 = rest_16 - v_0
        if OPTIONS >> 1 & 1:  # divides
            t_29 = maths.divide(drive_26, leak_10)
        else:
            t_29 = drive_26 * leak_10
        moved_31 = v_0 + t_29
    else:
        moved_31 = v_0
    if OPTIONS >> 2 & 1:  # decay_input
        h_33 = moved_31
    else:
        h_33 = moved_31 + x_22
    excess_34 = h_33 - threshold_11
    spikes_37 = (excess_34 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
    if OPTIONS >> 3 & 1:  # hard_reset
        t_40 = (maths.fill(x[0], 1.0) - spikes_37) * h_33
        t_44 = (spikes_37 * rest_16) + t_40
    else:
        t_44 = h_33 - (spikes_37 * threshold_11)
    return (t_44,), (v_0,)


@triton.jit
def adjoint_learning(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    v_0 = saved[0]
    leak_10 = coefficient[0]
    threshold_11 = coefficient[1]
    scale_12 = coefficient[2]
    shift_13 = coefficient[3]
    mean_14 = coefficient[4]
    kept_15 = coefficient[5]
    rest_16 = number[0]
    sharpness_17 = number[1]
    x_22 = ((x[0] * scale_12) + shift_13) * kept_15
    if OPTIONS >> 2 & 1:  # decay_input
        drive_26 = x_22 - (v_0 - rest_16)
    else:
        drive_26 = rest_16 - v_0
    if OPTIONS >> 0 & 1:  # leaky
        if OPTIONS >> 1 & 1:  # divides
            t_29 = maths.divide(drive_26, leak_10)
        else:
            t_29 = drive_26 * leak_10
        moved_31 = v_0 + t_29
    else:
        moved_31 = v_0
    if OPTIONS >> 2 & 1:  # decay_input
        h_33 = moved_31
    else:
        h_33 = moved_31 + x_22
    excess_34 = h_33 - threshold_11
    spikes_37 = (excess_34 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
    t_47 = -grad_state[0]
    if OPTIONS >> 3 & 1:  # hard_reset
        t_52 = grad_state[0] * (maths.fill(x[0], 1.0) - spikes_37)
    else:
        t_52 = grad_state[0]
    if OPTIONS >> 4 & 1:  # detach_reset
        t_57 = grad_output[0]
    else:
        if OPTIONS >> 3 & 1:  # hard_reset
            t_55 = (grad_state[0] * rest_16) - (grad_state[0] * h_33)
        else:
            t_55 = t_47 * threshold_11
        t_57 = grad_output[0] + t_55
    if OPTIONS >> 5 & 1:  # atan
        t_59 = sharpness_17 * maths.fill(x[0], 1.5707963267948966)
        t_60 = excess_34 * t_59
        t_62 = (t_60 * t_60) + maths.fill(x[0], 1.0)
        t_65 = sharpness_17 * maths.fill(x[0], 0.5)
        t_96 = (maths.fill(x[0], 1.0) / t_62) * t_65
    else:
        t_68 = tl.abs(excess_34) * sharpness_17
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_69 = t_68 + maths.fill(x[0], 1.0)
            t_96 = maths.fill(x[0], 1.0) / (t_69 * t_69)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_72 = maths.fill(x[0], 1.0) - t_68
                t_74 = tl.where(t_72 < maths.fill(x[0], 0.0), maths.fill(x[0], 0.0), t_72)
                t_96 = t_74 * sharpness_17
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_77 = sharpness_17 * maths.fill(x[0], 0.7071067811865476)
                    t_78 = excess_34 * t_77
                    t_83 = sharpness_17 * maths.fill(x[0], 0.3989422804014327)
                    t_96 = tl.exp(-(t_78 * t_78)) * t_83
                else:
                    tail_88 = tl.exp(-tl.abs(excess_34 * sharpness_17))
                    t_90 = tail_88 + maths.fill(x[0], 1.0)
                    t_96 = (tail_88 * sharpness_17) / (t_90 * t_90)
    t_97 = t_57 * t_96
    t_99 = t_52 + t_97
    if OPTIONS >> 3 & 1:  # hard_reset
        t_101 = -t_97
    else:
        t_101 = (t_47 * spikes_37) - t_97
    t_103 = t_99 * leak_10
    t_107 = t_99 / leak_10
    if OPTIONS >> 1 & 1:  # divides
        if OPTIONS >> 0 & 1:  # leaky
            t_112 = t_99 - t_107
        else:
            t_112 = t_99
    else:
        if OPTIONS >> 0 & 1:  # leaky
            t_112 = t_99 - t_103
        else:
            t_112 = t_99
    t_113 = t_107 * kept_15
    t_114 = t_103 * kept_15
    t_115 = t_99 * kept_15
    t_119 = x[0] - mean_14
    if OPTIONS >> 1 & 1:  # divides
        if OPTIONS >> 0 & 1:  # leaky
            t_104 = maths.divide(drive_26, leak_10) / leak_10
            t_125 = (-t_99) * t_104
        else:
            t_125 = maths.fill(x[0], 0.0)
    else:
        if OPTIONS >> 0 & 1:  # leaky
            t_125 = t_99 * drive_26
        else:
            t_125 = maths.fill(x[0], 0.0)
    if OPTIONS >> 2 & 1:  # decay_input
        if OPTIONS >> 1 & 1:  # divides
            if OPTIONS >> 0 & 1:  # leaky
                t_129 = t_113 * t_119
            else:
                t_129 = maths.fill(x[0], 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_129 = t_114 * t_119
            else:
                t_129 = maths.fill(x[0], 0.0)
    else:
        t_129 = t_115 * t_119
    if OPTIONS >> 2 & 1:  # decay_input
        if OPTIONS >> 1 & 1:  # divides
            if OPTIONS >> 0 & 1:  # leaky
                t_133 = t_113
            else:
                t_133 = maths.fill(x[0], 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_133 = t_114
            else:
                t_133 = maths.fill(x[0], 0.0)
    else:
        t_133 = t_115
    if OPTIONS >> 2 & 1:  # decay_input
        if OPTIONS >> 1 & 1:  # divides
            if OPTIONS >> 0 & 1:  # leaky
                t_137 = t_113 * scale_12
            else:
                t_137 = maths.fill(x[0], 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_137 = t_114 * scale_12
            else:
                t_137 = maths.fill(x[0], 0.0)
    else:
        t_137 = t_115 * scale_12
    return (t_137,), (t_112,), (t_125, t_101, t_129, t_133, x[0], x[0])


DIGEST = "58c6a04227161ee1"
