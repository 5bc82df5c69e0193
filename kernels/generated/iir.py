"""Generated from the step function of Iir. Do not edit."""

import triton
import triton.language as tl


@triton.jit
def step(OPTIONS: tl.constexpr, x, state, coefficient, number):
    u_0 = state[0]
    f_1 = state[1]
    decay_m_2 = coefficient[0]
    decay_s_3 = coefficient[1]
    gain_4 = coefficient[2]
    u_7 = (decay_s_3 * u_0) + x[0]
    t_10 = (decay_m_2 * f_1) + (gain_4 * u_7)
    return (t_10,), (u_7, t_10)


@triton.jit
def replay_fixed(OPTIONS: tl.constexpr, x, state, coefficient, number):
    u_0 = state[0]
    f_1 = state[1]
    decay_m_2 = coefficient[0]
    decay_s_3 = coefficient[1]
    gain_4 = coefficient[2]
    u_7 = (decay_s_3 * u_0) + x[0]
    t_10 = (decay_m_2 * f_1) + (gain_4 * u_7)
    return (u_7, t_10), (x[0],)


@triton.jit
def adjoint_fixed(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    decay_m_2 = coefficient[0]
    decay_s_3 = coefficient[1]
    gain_4 = coefficient[2]
    t_14 = grad_output[0] + grad_state[1]
    t_17 = grad_state[0] + (t_14 * gain_4)
    t_18 = t_14 * decay_m_2
    t_20 = t_17 * decay_s_3
    return (t_17,), (t_20, t_18), (x[0], x[0], x[0])


@triton.jit
def replay_learning(OPTIONS: tl.constexpr, x, state, coefficient, number):
    u_0 = state[0]
    f_1 = state[1]
    decay_m_2 = coefficient[0]
    decay_s_3 = coefficient[1]
    gain_4 = coefficient[2]
    u_7 = (decay_s_3 * u_0) + x[0]
    t_10 = (decay_m_2 * f_1) + (gain_4 * u_7)
    return (u_7, t_10), (u_0, f_1)


@triton.jit
def adjoint_learning(OPTIONS: tl.constexpr, x, saved, grad_output, grad_state, coefficient, number):
    u_0 = saved[0]
    f_1 = saved[1]
    decay_m_2 = coefficient[0]
    decay_s_3 = coefficient[1]
    gain_4 = coefficient[2]
    u_7 = (decay_s_3 * u_0) + x[0]
    t_14 = grad_output[0] + grad_state[1]
    t_16 = t_14 * u_7
    t_17 = grad_state[0] + (t_14 * gain_4)
    t_18 = t_14 * decay_m_2
    t_19 = t_14 * f_1
    t_20 = t_17 * decay_s_3
    t_21 = t_17 * u_0
    return (t_17,), (t_20, t_18), (t_19, t_21, t_16)


DIGEST = "33292e9d32b96e8e"
