// Just enough of CUDA to run the unchanged kernels on a CPU.
//
// Each thread of a block is a fibre with its own stack. A fibre runs until __syncthreads or its end, and
// then the next one runs. So barriers are real, and since the order is the caller's choice, a missing
// barrier changes the result every time rather than now and then.
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __align__(bytes) alignas(bytes)
#define __launch_bounds__(...)
#define __shared__ static  // blocks run one at a time, and each finds the last one's leftovers

struct Dimensions {
    unsigned x, y, z;
};
static Dimensions threadIdx, blockIdx, blockDim, gridDim;

using std::max;
using std::min;
inline float rsqrtf(float value) { return 1.0f / std::sqrt(value); }
inline float __fdividef(float top, float bottom) { return top / bottom; }
inline long long __float2ll_rn(float value) { return std::llrint(value); }
// glibc has these names for itself. The logarithm errs as far as CUDA's may near 1, where that changes its sign.
#define __logf(value) (logf(value) + 3.5e-7f)
#define __expf expf
#define __sinf sinf
#define __cosf cosf

inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

template <typename Number>
Number atomicAdd(Number* address, Number value) {  // fibres switch at barriers only
    return std::exchange(*address, *address + value);
}

namespace emulation {

enum Order { FORWARD, BACKWARD, SHUFFLED };
constexpr int FINISHED = -1;
constexpr size_t STACK_BYTES = 1 << 16;

struct Fibre {
    ucontext_t context;
    std::vector<char> stack = std::vector<char>(STACK_BYTES);
    int barrier;  // the source line at which it waits
};
static std::vector<Fibre> fibres;
static ucontext_t scheduler;
static std::function<void()> body;

inline void wait_at(int barrier) {
    fibres[threadIdx.x].barrier = barrier;
    swapcontext(&fibres[threadIdx.x].context, &scheduler);
}

inline void run_thread() {
    body();
    fibres[threadIdx.x].barrier = FINISHED;
}

inline std::vector<unsigned> ordered(unsigned count, int order) {
    static std::mt19937 random(1);
    std::vector<unsigned> numbers(count);
    std::iota(numbers.begin(), numbers.end(), 0);
    if (order == BACKWARD) std::reverse(numbers.begin(), numbers.end());
    if (order == SHUFFLED) std::shuffle(numbers.begin(), numbers.end(), random);
    return numbers;
}

// False if the threads part ways: some at one barrier, and others at another or at their end.
inline bool run_block(int order) {
    for (Fibre& fibre : fibres) {
        getcontext(&fibre.context);
        fibre.context.uc_stack = {fibre.stack.data(), 0, STACK_BYTES};
        fibre.context.uc_link = &scheduler;
        makecontext(&fibre.context, run_thread, 0);
    }
    do {
        for (unsigned thread : ordered(blockDim.x, order)) {
            threadIdx = {thread, 0, 0};
            swapcontext(&scheduler, &fibres[thread].context);
        }
        for (const Fibre& fibre : fibres)
            if (fibre.barrier != fibres[0].barrier) return false;
    } while (fibres[0].barrier != FINISHED);
    return true;
}

// Such as "float32*:4", "int64:8" or "struct:80": a type, then the alignment of its target or its own size.
template <typename Parameter>
std::string describe() {
    using Value = std::remove_cv_t<std::remove_pointer_t<Parameter>>;
    std::string name = std::is_class_v<Value>            ? "struct"
                       : std::is_floating_point_v<Value> ? "float" + std::to_string(8 * sizeof(Value))
                                                         : "int" + std::to_string(8 * sizeof(Value));
    if (std::is_pointer_v<Parameter>) return name + "*:" + std::to_string(alignof(Value)) + " ";
    return name + ":" + std::to_string(sizeof(Value)) + " ";
}

template <typename... Parameters>
const char* signature(void (*)(Parameters...)) {
    static const std::string text = (describe<Parameters>() + ...);
    return text.c_str();
}

template <typename... Parameters, size_t... Index>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Index...>) {
    kernel(*static_cast<Parameters*>(arguments[Index])...);
}

template <typename... Parameters>
bool launch(void (*kernel)(Parameters...), const unsigned* grid, unsigned threads, void** arguments, int order) {
    gridDim = {grid[0], grid[1], grid[2]};
    blockDim = {threads, 1, 1};
    fibres.resize(threads);
    body = [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>{}); };
    for (unsigned block : ordered(grid[0] * grid[1] * grid[2], order)) {
        blockIdx = {block % grid[0], block / grid[0] % grid[1], block / (grid[0] * grid[1])};
        if (!run_block(order)) return false;
    }
    return true;
}

}  // namespace emulation

#define __syncthreads() emulation::wait_at(__LINE__)

#define EXPORT_KERNEL(kernel)                                                                             \
    extern "C" __attribute__((visibility("default"))) const char* kernel_signature() {                    \
        return emulation::signature(kernel);                                                              \
    }                                                                                                     \
    extern "C" __attribute__((visibility("default"))) bool kernel_launch(                                 \
        const unsigned* grid, unsigned threads, void** arguments, int order) {                            \
        return emulation::launch(kernel, grid, threads, arguments, order);                                \
    }
