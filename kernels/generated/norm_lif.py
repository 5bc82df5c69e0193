"""Generated from the step function of NormLif. Do not edit."""

import triton
import triton.language as tl

from spiking.kernels.backends.triton import triton_maths as maths


@triton.jit
def step(OPTIONS: tl.constexpr, x, state, coefficient, number):
    threshold_10 = coefficient[1]
    scale_11 = coefficient[2]
    shift_12 = coefficient[3]
    kept_14 = coefficient[5]
    rest_15 = number[0]
    v_18 = state[0]
    x_22 = ((x * scale_11) + shift_12) * kept_14
    if OPTIONS >> 0 & 1:  # leaky
        leak_9 = coefficient[0]
        if OPTIONS >> 2 & 1:  # decay_input
            drive_26 = x_22 - (v_18 - rest_15)
        else:
            drive_26 = rest_15 - v_18
        if OPTIONS >> 1 & 1:  # divides
            t_29 = maths.divide(drive_26, leak_9)
        else:
            t_29 = drive_26 * leak_9
        moved_31 = v_18 + t_29
    else:
        moved_31 = v_18
    if OPTIONS >> 2 & 1:  # decay_input
        h_33 = moved_31
    else:
        h_33 = moved_31 + x_22
    excess_34 = h_33 - threshold_10
    spikes_37 = (excess_34 >= maths.fill(x, 0.0)).to(x.dtype)
    if OPTIONS >> 3 & 1:  # hard_reset
        t_40 = (maths.fill(x, 1.0) - spikes_37) * h_33
        t_44 = (spikes_37 * rest_15) + t_40
    else:
        t_44 = h_33 - (spikes_37 * threshold_10)
    return spikes_37, (t_44,)


@triton.jit
def replay_fixed(OPTIONS: tl.constexpr, x, state, coefficient, number):
    threshold_10 = coefficient[1]
    scale_11 = coefficient[2]
    shift_12 = coefficient[3]
    kept_14 = coefficient[5]
    rest_15 = number[0]
    v_18 = state[0]
    x_22 = ((x * scale_11) + shift_12) * kept_14
    if OPTIONS >> 0 & 1:  # leaky
        leak_9 = coefficient[0]
        if OPTIONS >> 2 & 1:  # decay_input
            drive_26 = x_22 - (v_18 - rest_15)
        else:
            drive_26 = rest_15 - v_18
        if OPTIONS >> 1 & 1:  # divides
            t_29 = maths.divide(drive_26, leak_9)
        else:
            t_29 = drive_26 * leak_9
        moved_31 = v_18 + t_29
    else:
        moved_31 = v_18
    if OPTIONS >> 2 & 1:  # decay_input
        h_33 = moved_31
    else:
        h_33 = moved_31 + x_22
    excess_34 = h_33 - threshold_10
    spikes_37 = (excess_34 >= maths.fill(x, 0.0)).to(x.dtype)
    if OPTIONS >> 3 & 1:  # hard_reset
        t_40 = (maths.fill(x, 1.0) - spikes_37) * h_33
        t_44 = (spikes_37 * rest_15) + t_40
    else:
        t_44 = h_33 - (spikes_37 * threshold_10)
    return (t_44,), (h_33,)


@triton.jit
def adjoint_fixed(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    leak_9 = coefficient[0]
    threshold_10 = coefficient[1]
    scale_11 = coefficient[2]
    kept_14 = coefficient[5]
    sharpness_16 = number[1]
    h_33 = saved[0]
    excess_34 = h_33 - threshold_10
    if OPTIONS >> 3 & 1:  # hard_reset
        spikes_37 = (excess_34 >= maths.fill(x, 0.0)).to(x.dtype)
        t_52 = grad_state[0] * (maths.fill(x, 1.0) - spikes_37)
    else:
        t_52 = grad_state[0]
    if OPTIONS >> 4 & 1:  # detach_reset
        grad_57 = grad_output
    else:
        if OPTIONS >> 3 & 1:  # hard_reset
            rest_15 = number[0]
            t_55 = (grad_state[0] * rest_15) - (grad_state[0] * h_33)
        else:
            t_55 = (-grad_state[0]) * threshold_10
        grad_57 = grad_output + t_55
    if OPTIONS >> 5 & 1:  # atan
        t_59 = sharpness_16 * maths.fill(x, 1.5707963267948966)
        t_60 = excess_34 * t_59
        t_63 = maths.fill(x, 1.0) / ((t_60 * t_60) + maths.fill(x, 1.0))
        t_96 = t_63 * (sharpness_16 * maths.fill(x, 0.5))
    else:
        t_68 = tl.abs(excess_34) * sharpness_16
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_69 = t_68 + maths.fill(x, 1.0)
            t_96 = maths.fill(x, 1.0) / (t_69 * t_69)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_72 = maths.fill(x, 1.0) - t_68
                t_74 = tl.where(t_72 < maths.fill(x, 0.0), maths.fill(x, 0.0), t_72)
                t_96 = t_74 * sharpness_16
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_77 = sharpness_16 * maths.fill(x, 0.7071067811865476)
                    t_78 = excess_34 * t_77
                    t_83 = sharpness_16 * maths.fill(x, 0.3989422804014327)
                    t_96 = tl.exp(-(t_78 * t_78)) * t_83
                else:
                    tail_88 = tl.exp(-tl.abs(excess_34 * sharpness_16))
                    t_90 = tail_88 + maths.fill(x, 1.0)
                    t_96 = (tail_88 * sharpness_16) / (t_90 * t_90)
    t_99 = t_52 + (grad_57 * t_96)
    t_103 = t_99 * leak_9
    if OPTIONS >> 1 & 1:  # divides
        if OPTIONS >> 0 & 1:  # leaky
            t_112 = t_99 - (t_99 / leak_9)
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
                t_126 = ((t_99 / leak_9) * kept_14) * scale_11
            else:
                t_126 = maths.fill(x, 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_126 = (t_103 * kept_14) * scale_11
            else:
                t_126 = maths.fill(x, 0.0)
    else:
        t_126 = (t_99 * kept_14) * scale_11
    return t_126, (t_112,), (x, x, x, x, x, x)


@triton.jit
def replay_learning(OPTIONS: tl.constexpr, x, state, coefficient, number):
    threshold_10 = coefficient[1]
    scale_11 = coefficient[2]
    shift_12 = coefficient[3]
    kept_14 = coefficient[5]
    rest_15 = number[0]
    v_18 = state[0]
    x_22 = ((x * scale_11) + shift_12) * kept_14
    if OPTIONS >> 0 & 1:  # leaky
        leak_9 = coefficient[0]
        if OPTIONS >> 2 & 1:  # decay_input
            drive_26 = x_22 - (v_18 - rest_15)
        else:
            drive_26 = rest_15 - v_18
        if OPTIONS >> 1 & 1:  # divides
            t_29 = maths.divide(drive_26, leak_9)
        else:
            t_29 = drive_26 * leak_9
        moved_31 = v_18 + t_29
    else:
        moved_31 = v_18
    if OPTIONS >> 2 & 1:  # decay_input
        h_33 = moved_31
    else:
        h_33 = moved_31 + x_22
    excess_34 = h_33 - threshold_10
    spikes_37 = (excess_34 >= maths.fill(x, 0.0)).to(x.dtype)
    if OPTIONS >> 3 & 1:  # hard_reset
        t_40 = (maths.fill(x, 1.0) - spikes_37) * h_33
        t_44 = (spikes_37 * rest_15) + t_40
    else:
        t_44 = h_33 - (spikes_37 * threshold_10)
    return (t_44,), (v_18,)


@triton.jit
def adjoint_learning(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    leak_9 = coefficient[0]
    threshold_10 = coefficient[1]
    scale_11 = coefficient[2]
    shift_12 = coefficient[3]
    mean_13 = coefficient[4]
    kept_14 = coefficient[5]
    rest_15 = number[0]
    sharpness_16 = number[1]
    v_18 = saved[0]
    x_22 = ((x * scale_11) + shift_12) * kept_14
    if OPTIONS >> 2 & 1:  # decay_input
        drive_26 = x_22 - (v_18 - rest_15)
    else:
        drive_26 = rest_15 - v_18
    if OPTIONS >> 0 & 1:  # leaky
        if OPTIONS >> 1 & 1:  # divides
            t_29 = maths.divide(drive_26, leak_9)
        else:
            t_29 = drive_26 * leak_9
        moved_31 = v_18 + t_29
    else:
        moved_31 = v_18
    if OPTIONS >> 2 & 1:  # decay_input
        h_33 = moved_31
    else:
        h_33 = moved_31 + x_22
    excess_34 = h_33 - threshold_10
    spikes_37 = (excess_34 >= maths.fill(x, 0.0)).to(x.dtype)
    t_47 = -grad_state[0]
    if OPTIONS >> 3 & 1:  # hard_reset
        t_52 = grad_state[0] * (maths.fill(x, 1.0) - spikes_37)
    else:
        t_52 = grad_state[0]
    if OPTIONS >> 4 & 1:  # detach_reset
        grad_57 = grad_output
    else:
        if OPTIONS >> 3 & 1:  # hard_reset
            t_55 = (grad_state[0] * rest_15) - (grad_state[0] * h_33)
        else:
            t_55 = t_47 * threshold_10
        grad_57 = grad_output + t_55
    if OPTIONS >> 5 & 1:  # atan
        t_59 = sharpness_16 * maths.fill(x, 1.5707963267948966)
        t_60 = excess_34 * t_59
        t_63 = maths.fill(x, 1.0) / ((t_60 * t_60) + maths.fill(x, 1.0))
        t_96 = t_63 * (sharpness_16 * maths.fill(x, 0.5))
    else:
        t_68 = tl.abs(excess_34) * sharpness_16
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_69 = t_68 + maths.fill(x, 1.0)
            t_96 = maths.fill(x, 1.0) / (t_69 * t_69)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_72 = maths.fill(x, 1.0) - t_68
                t_74 = tl.where(t_72 < maths.fill(x, 0.0), maths.fill(x, 0.0), t_72)
                t_96 = t_74 * sharpness_16
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_77 = sharpness_16 * maths.fill(x, 0.7071067811865476)
                    t_78 = excess_34 * t_77
                    t_83 = sharpness_16 * maths.fill(x, 0.3989422804014327)
                    t_96 = tl.exp(-(t_78 * t_78)) * t_83
                else:
                    tail_88 = tl.exp(-tl.abs(excess_34 * sharpness_16))
                    t_90 = tail_88 + maths.fill(x, 1.0)
                    t_96 = (tail_88 * sharpness_16) / (t_90 * t_90)
    t_97 = grad_57 * t_96
    t_99 = t_52 + t_97
    if OPTIONS >> 3 & 1:  # hard_reset
        t_101 = -t_97
    else:
        t_101 = (t_47 * spikes_37) - t_97
    t_103 = t_99 * leak_9
    t_107 = t_99 / leak_9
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
    t_113 = t_107 * kept_14
    t_114 = t_103 * kept_14
    t_115 = t_99 * kept_14
    t_119 = x - mean_13
    if OPTIONS >> 2 & 1:  # decay_input
        if OPTIONS >> 1 & 1:  # divides
            if OPTIONS >> 0 & 1:  # leaky
                t_126 = t_113 * scale_11
            else:
                t_126 = maths.fill(x, 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_126 = t_114 * scale_11
            else:
                t_126 = maths.fill(x, 0.0)
    else:
        t_126 = t_115 * scale_11
    if OPTIONS >> 1 & 1:  # divides
        if OPTIONS >> 0 & 1:  # leaky
            t_104 = maths.divide(drive_26, leak_9) / leak_9
            t_129 = (-t_99) * t_104
        else:
            t_129 = maths.fill(x, 0.0)
    else:
        if OPTIONS >> 0 & 1:  # leaky
            t_129 = t_99 * drive_26
        else:
            t_129 = maths.fill(x, 0.0)
    if OPTIONS >> 2 & 1:  # decay_input
        if OPTIONS >> 1 & 1:  # divides
            if OPTIONS >> 0 & 1:  # leaky
                t_133 = t_113 * t_119
            else:
                t_133 = maths.fill(x, 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_133 = t_114 * t_119
            else:
                t_133 = maths.fill(x, 0.0)
    else:
        t_133 = t_115 * t_119
    if OPTIONS >> 2 & 1:  # decay_input
        if OPTIONS >> 1 & 1:  # divides
            if OPTIONS >> 0 & 1:  # leaky
                t_137 = t_113
            else:
                t_137 = maths.fill(x, 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_137 = t_114
            else:
                t_137 = maths.fill(x, 0.0)
    else:
        t_137 = t_115
    return t_126, (t_112,), (t_129, t_101, t_133, t_137, x, x)


DIGEST = "c2d4bfe44346e2db"
