// The header compiles as C++, and its functions link.
#include <pagemate.h>

#include <vector>

int main() {
    std::vector<char> memory(1 << 20);
    pagemate *pm = pagemate_create_in(memory.data(), memory.size());
    void *object = pagemate_malloc(pm, 64);
    return !object || pagemate_free(pm, object) || pagemate_check(pm);
}
