"""Generated from the step function of Soma. Do not edit."""

import triton
import triton.language as tl

from spiking.kernels.backends.triton import triton_maths as maths


@triton.jit
def step(OPTIONS: tl.constexpr, x, state, coefficient, number):
    r_0 = state[0]
    decay_6 = coefficient[0]
    threshold_7 = coefficient[1]
    reset_size_8 = number[0]
    excess_13 = (x[0] - r_0) - threshold_7
    spikes_16 = (excess_13 > maths.fill(x[0], 0.0)).to(x[0].dtype)
    t_19 = (r_0 * decay_6) + (spikes_16 * reset_size_8)
    return (spikes_16,), (t_19,)


@triton.jit
def replay_fixed(OPTIONS: tl.constexpr, x, state, coefficient, number):
    r_0 = state[0]
    decay_6 = coefficient[0]
    threshold_7 = coefficient[1]
    reset_size_8 = number[0]
    excess_13 = (x[0] - r_0) - threshold_7
    spikes_16 = (excess_13 > maths.fill(x[0], 0.0)).to(x[0].dtype)
    t_19 = (r_0 * decay_6) + (spikes_16 * reset_size_8)
    return (t_19,), (excess_13,)


@triton.jit
def adjoint_fixed(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    decay_6 = coefficient[0]
    sharpness_9 = number[1]
    excess_13 = saved[0]
    if OPTIONS >> 4 & 1:  # detach_reset
        t_26 = grad_output[0]
    else:
        reset_size_8 = number[0]
        t_26 = grad_output[0] + (grad_state[0] * reset_size_8)
    if OPTIONS >> 5 & 1:  # atan
        t_28 = sharpness_9 * maths.fill(x[0], 1.5707963267948966)
        t_29 = excess_13 * t_28
        t_31 = (t_29 * t_29) + maths.fill(x[0], 1.0)
        t_34 = sharpness_9 * maths.fill(x[0], 0.5)
        t_65 = (maths.fill(x[0], 1.0) / t_31) * t_34
    else:
        t_37 = tl.abs(excess_13) * sharpness_9
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_38 = t_37 + maths.fill(x[0], 1.0)
            t_65 = maths.fill(x[0], 1.0) / (t_38 * t_38)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_41 = maths.fill(x[0], 1.0) - t_37
                t_43 = tl.where(t_41 < maths.fill(x[0], 0.0), maths.fill(x[0], 0.0), t_41)
                t_65 = t_43 * sharpness_9
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_46 = sharpness_9 * maths.fill(x[0], 0.7071067811865476)
                    t_47 = excess_13 * t_46
                    t_52 = sharpness_9 * maths.fill(x[0], 0.3989422804014327)
                    t_65 = tl.exp(-(t_47 * t_47)) * t_52
                else:
                    tail_57 = tl.exp(-tl.abs(excess_13 * sharpness_9))
                    t_59 = tail_57 + maths.fill(x[0], 1.0)
                    t_65 = (tail_57 * sharpness_9) / (t_59 * t_59)
    t_66 = t_26 * t_65
    t_68 = (grad_state[0] * decay_6) - t_66
    return (t_66,), (t_68,), (x[0], x[0])


@triton.jit
def replay_learning(OPTIONS: tl.constexpr, x, state, coefficient, number):
    r_0 = state[0]
    decay_6 = coefficient[0]
    threshold_7 = coefficient[1]
    reset_size_8 = number[0]
    excess_13 = (x[0] - r_0) - threshold_7
    spikes_16 = (excess_13 > maths.fill(x[0], 0.0)).to(x[0].dtype)
    t_19 = (r_0 * decay_6) + (spikes_16 * reset_size_8)
    return (t_19,), (r_0,)


@triton.jit
def adjoint_learning(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    r_0 = saved[0]
    decay_6 = coefficient[0]
    threshold_7 = coefficient[1]
    sharpness_9 = number[1]
    excess_13 = (x[0] - r_0) - threshold_7
    t_23 = grad_state[0] * r_0
    if OPTIONS >> 4 & 1:  # detach_reset
        t_26 = grad_output[0]
    else:
        reset_size_8 = number[0]
        t_26 = grad_output[0] + (grad_state[0] * reset_size_8)
    if OPTIONS >> 5 & 1:  # atan
        t_28 = sharpness_9 * maths.fill(x[0], 1.5707963267948966)
        t_29 = excess_13 * t_28
        t_31 = (t_29 * t_29) + maths.fill(x[0], 1.0)
        t_34 = sharpness_9 * maths.fill(x[0], 0.5)
        t_65 = (maths.fill(x[0], 1.0) / t_31) * t_34
    else:
        t_37 = tl.abs(excess_13) * sharpness_9
        if OPTIONS >> 6 & 1:  # fast_sigmoid
            t_38 = t_37 + maths.fill(x[0], 1.0)
            t_65 = maths.fill(x[0], 1.0) / (t_38 * t_38)
        else:
            if OPTIONS >> 7 & 1:  # triangle
                t_41 = maths.fill(x[0], 1.0) - t_37
                t_43 = tl.where(t_41 < maths.fill(x[0], 0.0), maths.fill(x[0], 0.0), t_41)
                t_65 = t_43 * sharpness_9
            else:
                if OPTIONS >> 8 & 1:  # gaussian
                    t_46 = sharpness_9 * maths.fill(x[0], 0.7071067811865476)
                    t_47 = excess_13 * t_46
                    t_52 = sharpness_9 * maths.fill(x[0], 0.3989422804014327)
                    t_65 = tl.exp(-(t_47 * t_47)) * t_52
                else:
                    tail_57 = tl.exp(-tl.abs(excess_13 * sharpness_9))
                    t_59 = tail_57 + maths.fill(x[0], 1.0)
                    t_65 = (tail_57 * sharpness_9) / (t_59 * t_59)
    t_66 = t_26 * t_65
    t_67 = -t_66
    t_68 = (grad_state[0] * decay_6) - t_66
    return (t_66,), (t_68,), (t_23, t_67)


DIGEST = "43a00b6c498a6bb2"
