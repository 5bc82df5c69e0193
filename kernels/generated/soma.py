"""Generated from the step function of Soma. Do not edit."""

import triton
import triton.language as tl

from spiking.kernels.backends.triton import triton_maths as maths


@triton.jit
def step(OPTIONS: tl.constexpr, x, state, coefficient, number):
    decay_5 = coefficient[0]
    threshold_6 = coefficient[1]
    reset_size_7 = number[0]
    r_10 = state[0]
    excess_13 = (x - r_10) - threshold_6
    spikes_16 = (excess_13 > maths.fill(x, 0.0)).to(x.dtype)
    t_19 = (r_10 * decay_5) + (spikes_16 * reset_size_7)
    return spikes_16, (t_19,)


@triton.jit
def replay_fixed(OPTIONS: tl.constexpr, x, state, coefficient, number):
    decay_5 = coefficient[0]
    threshold_6 = coefficient[1]
    reset_size_7 = number[0]
    r_10 = state[0]
    excess_13 = (x - r_10) - threshold_6
    spikes_16 = (excess_13 > maths.fill(x, 0.0)).to(x.dtype)
    t_19 = (r_10 * decay_5) + (spikes_16 * reset_size_7)
    return (t_19,), (excess_13,)


@triton.jit
def adjoint_fixed(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    decay_5 = coefficient[0]
    sharpness_8 = number[1]
    excess_13 = saved[0]
    if OPTIONS >> 4 & 1:  # detach_reset
        grad_26 = grad_output
    else:
        reset_size_7 = number[0]
        grad_26 = grad_output + (grad_state[0] * reset_size_7)
    if OPTIONS >> 5 & 1:  # atan
        t_28 = sharpness_8 * maths.fill(x, 1.5707963267948966)
        t_29 = excess_13 * t_28
        t_32 = maths.fill(x, 1.0) / ((t_29 * t_29) + maths.fill(x, 1.0))
        t_65 = t_32 * (sharpness_8 * maths.fill(x, 0.5))
    else:
        t_37 = tl.abs(excess_13) * sharpness_8
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_38 = t_37 + maths.fill(x, 1.0)
            t_65 = maths.fill(x, 1.0) / (t_38 * t_38)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_41 = maths.fill(x, 1.0) - t_37
                t_43 = tl.where(t_41 < maths.fill(x, 0.0), maths.fill(x, 0.0), t_41)
                t_65 = t_43 * sharpness_8
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_46 = sharpness_8 * maths.fill(x, 0.7071067811865476)
                    t_47 = excess_13 * t_46
                    t_52 = sharpness_8 * maths.fill(x, 0.3989422804014327)
                    t_65 = tl.exp(-(t_47 * t_47)) * t_52
                else:
                    tail_57 = tl.exp(-tl.abs(excess_13 * sharpness_8))
                    t_59 = tail_57 + maths.fill(x, 1.0)
                    t_65 = (tail_57 * sharpness_8) / (t_59 * t_59)
    t_66 = grad_26 * t_65
    t_68 = (grad_state[0] * decay_5) - t_66
    return t_66, (t_68,), (x, x)


@triton.jit
def replay_learning(OPTIONS: tl.constexpr, x, state, coefficient, number):
    decay_5 = coefficient[0]
    threshold_6 = coefficient[1]
    reset_size_7 = number[0]
    r_10 = state[0]
    excess_13 = (x - r_10) - threshold_6
    spikes_16 = (excess_13 > maths.fill(x, 0.0)).to(x.dtype)
    t_19 = (r_10 * decay_5) + (spikes_16 * reset_size_7)
    return (t_19,), (r_10,)


@triton.jit
def adjoint_learning(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    decay_5 = coefficient[0]
    threshold_6 = coefficient[1]
    sharpness_8 = number[1]
    r_10 = saved[0]
    excess_13 = (x - r_10) - threshold_6
    t_23 = grad_state[0] * r_10
    if OPTIONS >> 4 & 1:  # detach_reset
        grad_26 = grad_output
    else:
        reset_size_7 = number[0]
        grad_26 = grad_output + (grad_state[0] * reset_size_7)
    if OPTIONS >> 5 & 1:  # atan
        t_28 = sharpness_8 * maths.fill(x, 1.5707963267948966)
        t_29 = excess_13 * t_28
        t_32 = maths.fill(x, 1.0) / ((t_29 * t_29) + maths.fill(x, 1.0))
        t_65 = t_32 * (sharpness_8 * maths.fill(x, 0.5))
    else:
        t_37 = tl.abs(excess_13) * sharpness_8
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_38 = t_37 + maths.fill(x, 1.0)
            t_65 = maths.fill(x, 1.0) / (t_38 * t_38)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_41 = maths.fill(x, 1.0) - t_37
                t_43 = tl.where(t_41 < maths.fill(x, 0.0), maths.fill(x, 0.0), t_41)
                t_65 = t_43 * sharpness_8
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_46 = sharpness_8 * maths.fill(x, 0.7071067811865476)
                    t_47 = excess_13 * t_46
                    t_52 = sharpness_8 * maths.fill(x, 0.3989422804014327)
                    t_65 = tl.exp(-(t_47 * t_47)) * t_52
                else:
                    tail_57 = tl.exp(-tl.abs(excess_13 * sharpness_8))
                    t_59 = tail_57 + maths.fill(x, 1.0)
                    t_65 = (tail_57 * sharpness_8) / (t_59 * t_59)
    t_66 = grad_26 * t_65
    t_67 = -t_66
    t_68 = (grad_state[0] * decay_5) - t_66
    return t_66, (t_68,), (t_23, t_67)


DIGEST = "722e7225432caaa3"
