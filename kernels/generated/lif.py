"""Generated from the step function of Lif. Do not edit."""

import triton
import triton.language as tl

from spiking.kernels.backends.triton import triton_maths as maths


@triton.jit
def step(OPTIONS: tl.constexpr, x, state, coefficient, number):
    v_0 = state[0]
    threshold_11 = coefficient[1]
    rest_12 = number[0]
    if OPTIONS >> 0 & 1:  # leaky
        leak_10 = coefficient[0]
        if OPTIONS >> 2 & 1:  # decay_input
            drive_19 = x[0] - (v_0 - rest_12)
        else:
            drive_19 = rest_12 - v_0
        if OPTIONS >> 1 & 1:  # divides
            t_22 = maths.divide(drive_19, leak_10)
        else:
            t_22 = drive_19 * leak_10
        moved_24 = v_0 + t_22
    else:
        moved_24 = v_0
    if OPTIONS >> 2 & 1:  # decay_input
        h_26 = moved_24
    else:
        h_26 = moved_24 + x[0]
    excess_27 = h_26 - threshold_11
    spikes_30 = (excess_27 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
    if OPTIONS >> 3 & 1:  # hard_reset
        t_33 = (maths.fill(x[0], 1.0) - spikes_30) * h_26
        t_37 = (spikes_30 * rest_12) + t_33
    else:
        t_37 = h_26 - (spikes_30 * threshold_11)
    return (spikes_30,), (t_37,)


@triton.jit
def replay_fixed(OPTIONS: tl.constexpr, x, state, coefficient, number):
    v_0 = state[0]
    threshold_11 = coefficient[1]
    rest_12 = number[0]
    if OPTIONS >> 0 & 1:  # leaky
        leak_10 = coefficient[0]
        if OPTIONS >> 2 & 1:  # decay_input
            drive_19 = x[0] - (v_0 - rest_12)
        else:
            drive_19 = rest_12 - v_0
        if OPTIONS >> 1 & 1:  # divides
            t_22 = maths.divide(drive_19, leak_10)
        else:
            t_22 = drive_19 * leak_10
        moved_24 = v_0 + t_22
    else:
        moved_24 = v_0
    if OPTIONS >> 2 & 1:  # decay_input
        h_26 = moved_24
    else:
        h_26 = moved_24 + x[0]
    excess_27 = h_26 - threshold_11
    spikes_30 = (excess_27 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
    if OPTIONS >> 3 & 1:  # hard_reset
        t_33 = (maths.fill(x[0], 1.0) - spikes_30) * h_26
        t_37 = (spikes_30 * rest_12) + t_33
    else:
        t_37 = h_26 - (spikes_30 * threshold_11)
    return (t_37,), (h_26,)


@triton.jit
def adjoint_fixed(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    leak_10 = coefficient[0]
    threshold_11 = coefficient[1]
    sharpness_13 = number[1]
    h_26 = saved[0]
    excess_27 = h_26 - threshold_11
    if OPTIONS >> 3 & 1:  # hard_reset
        spikes_30 = (excess_27 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
        t_45 = grad_state[0] * (maths.fill(x[0], 1.0) - spikes_30)
    else:
        t_45 = grad_state[0]
    if OPTIONS >> 4 & 1:  # detach_reset
        t_50 = grad_output[0]
    else:
        if OPTIONS >> 3 & 1:  # hard_reset
            rest_12 = number[0]
            t_48 = (grad_state[0] * rest_12) - (grad_state[0] * h_26)
        else:
            t_48 = (-grad_state[0]) * threshold_11
        t_50 = grad_output[0] + t_48
    if OPTIONS >> 5 & 1:  # atan
        t_52 = sharpness_13 * maths.fill(x[0], 1.5707963267948966)
        t_53 = excess_27 * t_52
        t_55 = (t_53 * t_53) + maths.fill(x[0], 1.0)
        t_58 = sharpness_13 * maths.fill(x[0], 0.5)
        t_89 = (maths.fill(x[0], 1.0) / t_55) * t_58
    else:
        t_61 = tl.abs(excess_27) * sharpness_13
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_62 = t_61 + maths.fill(x[0], 1.0)
            t_89 = maths.fill(x[0], 1.0) / (t_62 * t_62)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_65 = maths.fill(x[0], 1.0) - t_61
                t_67 = tl.where(t_65 < maths.fill(x[0], 0.0), maths.fill(x[0], 0.0), t_65)
                t_89 = t_67 * sharpness_13
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_70 = sharpness_13 * maths.fill(x[0], 0.7071067811865476)
                    t_71 = excess_27 * t_70
                    t_76 = sharpness_13 * maths.fill(x[0], 0.3989422804014327)
                    t_89 = tl.exp(-(t_71 * t_71)) * t_76
                else:
                    tail_81 = tl.exp(-tl.abs(excess_27 * sharpness_13))
                    t_83 = tail_81 + maths.fill(x[0], 1.0)
                    t_89 = (tail_81 * sharpness_13) / (t_83 * t_83)
    t_92 = t_45 + (t_50 * t_89)
    t_96 = t_92 * leak_10
    if OPTIONS >> 1 & 1:  # divides
        if OPTIONS >> 0 & 1:  # leaky
            t_105 = t_92 - (t_92 / leak_10)
        else:
            t_105 = t_92
    else:
        if OPTIONS >> 0 & 1:  # leaky
            t_105 = t_92 - t_96
        else:
            t_105 = t_92
    if OPTIONS >> 2 & 1:  # decay_input
        if OPTIONS >> 1 & 1:  # divides
            if OPTIONS >> 0 & 1:  # leaky
                t_112 = t_92 / leak_10
            else:
                t_112 = maths.fill(x[0], 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_112 = t_96
            else:
                t_112 = maths.fill(x[0], 0.0)
    else:
        t_112 = t_92
    return (t_112,), (t_105,), (x[0], x[0])


@triton.jit
def replay_learning(OPTIONS: tl.constexpr, x, state, coefficient, number):
    v_0 = state[0]
    threshold_11 = coefficient[1]
    rest_12 = number[0]
    if OPTIONS >> 0 & 1:  # leaky
        leak_10 = coefficient[0]
        if OPTIONS >> 2 & 1:  # decay_input
            drive_19 = x[0] - (v_0 - rest_12)
        else:
            drive_19 = rest_12 - v_0
        if OPTIONS >> 1 & 1:  # divides
            t_22 = maths.divide(drive_19, leak_10)
        else:
            t_22 = drive_19 * leak_10
        moved_24 = v_0 + t_22
    else:
        moved_24 = v_0
    if OPTIONS >> 2 & 1:  # decay_input
        h_26 = moved_24
    else:
        h_26 = moved_24 + x[0]
    excess_27 = h_26 - threshold_11
    spikes_30 = (excess_27 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
    if OPTIONS >> 3 & 1:  # hard_reset
        t_33 = (maths.fill(x[0], 1.0) - spikes_30) * h_26
        t_37 = (spikes_30 * rest_12) + t_33
    else:
        t_37 = h_26 - (spikes_30 * threshold_11)
    return (t_37,), (v_0,)


@triton.jit
def adjoint_learning(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    v_0 = saved[0]
    leak_10 = coefficient[0]
    threshold_11 = coefficient[1]
    rest_12 = number[0]
    sharpness_13 = number[1]
    if OPTIONS >> 2 & 1:  # decay_input
        drive_19 = x[0] - (v_0 - rest_12)
    else:
        drive_19 = rest_12 - v_0
    if OPTIONS >> 0 & 1:  # leaky
        if OPTIONS >> 1 & 1:  # divides
            t_22 = maths.divide(drive_19, leak_10)
        else:
            t_22 = drive_19 * leak_10
        moved_24 = v_0 + t_22
    else:
        moved_24 = v_0
    if OPTIONS >> 2 & 1:  # decay_input
        h_26 = moved_24
    else:
        h_26 = moved_24 + x[0]
    excess_27 = h_26 - threshold_11
    spikes_30 = (excess_27 >= maths.fill(x[0], 0.0)).to(x[0].dtype)
    t_40 = -grad_state[0]
    if OPTIONS >> 3 & 1:  # hard_reset
        t_45 = grad_state[0] * (maths.fill(x[0], 1.0) - spikes_30)
    else:
        t_45 = grad_state[0]
    if OPTIONS >> 4 & 1:  # detach_reset
        t_50 = grad_output[0]
    else:
        if OPTIONS >> 3 & 1:  # hard_reset
            t_48 = (grad_state[0] * rest_12) - (grad_state[0] * h_26)
        else:
            t_48 = t_40 * threshold_11
        t_50 = grad_output[0] + t_48
    if OPTIONS >> 5 & 1:  # atan
        t_52 = sharpness_13 * maths.fill(x[0], 1.5707963267948966)
        t_53 = excess_27 * t_52
        t_55 = (t_53 * t_53) + maths.fill(x[0], 1.0)
        t_58 = sharpness_13 * maths.fill(x[0], 0.5)
        t_89 = (maths.fill(x[0], 1.0) / t_55) * t_58
    else:
        t_61 = tl.abs(excess_27) * sharpness_13
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_62 = t_61 + maths.fill(x[0], 1.0)
            t_89 = maths.fill(x[0], 1.0) / (t_62 * t_62)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_65 = maths.fill(x[0], 1.0) - t_61
                t_67 = tl.where(t_65 < maths.fill(x[0], 0.0), maths.fill(x[0], 0.0), t_65)
                t_89 = t_67 * sharpness_13
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_70 = sharpness_13 * maths.fill(x[0], 0.7071067811865476)
                    t_71 = excess_27 * t_70
                    t_76 = sharpness_13 * maths.fill(x[0], 0.3989422804014327)
                    t_89 = tl.exp(-(t_71 * t_71)) * t_76
                else:
                    tail_81 = tl.exp(-tl.abs(excess_27 * sharpness_13))
                    t_83 = tail_81 + maths.fill(x[0], 1.0)
                    t_89 = (tail_81 * sharpness_13) / (t_83 * t_83)
    t_90 = t_50 * t_89
    t_92 = t_45 + t_90
    if OPTIONS >> 3 & 1:  # hard_reset
        t_94 = -t_90
    else:
        t_94 = (t_40 * spikes_30) - t_90
    t_96 = t_92 * leak_10
    if OPTIONS >> 1 & 1:  # divides
        if OPTIONS >> 0 & 1:  # leaky
            t_105 = t_92 - (t_92 / leak_10)
        else:
            t_105 = t_92
    else:
        if OPTIONS >> 0 & 1:  # leaky
            t_105 = t_92 - t_96
        else:
            t_105 = t_92
    if OPTIONS >> 1 & 1:  # divides
        if OPTIONS >> 0 & 1:  # leaky
            t_97 = maths.divide(drive_19, leak_10) / leak_10
            t_108 = (-t_92) * t_97
        else:
            t_108 = maths.fill(x[0], 0.0)
    else:
        if OPTIONS >> 0 & 1:  # leaky
            t_108 = t_92 * drive_19
        else:
            t_108 = maths.fill(x[0], 0.0)
    if OPTIONS >> 2 & 1:  # decay_input
        if OPTIONS >> 1 & 1:  # divides
            if OPTIONS >> 0 & 1:  # leaky
                t_112 = t_92 / leak_10
            else:
                t_112 = maths.fill(x[0], 0.0)
        else:
            if OPTIONS >> 0 & 1:  # leaky
                t_112 = t_96
            else:
                t_112 = maths.fill(x[0], 0.0)
    else:
        t_112 = t_92
    return (t_112,), (t_105,), (t_108, t_94)


DIGEST = "8129826a84dc42cf"
