/* Runs `exercise` from the shared library that it is given, closes that, and says if it is gone. */

#include <dlfcn.h>
#include <stdio.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    void *library = argc == 2 ? dlopen(argv[1], RTLD_NOW) : NULL;
    void (*exercise)(void) = library ? dlsym(library, "exercise") : NULL;
    if (!exercise) {
        fprintf(stderr, "cannot load the library: %s\n", dlerror());
        return 1;
    }
    exercise();
    if (dlclose(library))
        return 1;
    /* The kernel now reads this thread's last descriptor. */
    usleep(1000);
    puts(dlopen(argv[1], RTLD_NOW | RTLD_NOLOAD) ? "mapped" : "unmapped");
    return 0;
}
