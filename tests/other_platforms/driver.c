// Runs a kernel to its end. It declares what it needs itself, which saves Zig from building a C library for Windows.
//
// $JOB is a file of $SIZE bytes, with a Job and then its arrays. The Job's words from $FROM to $TO are offsets into it.

typedef unsigned long long word;
typedef int (*Kernel)(word*, word, word);
char* getenv(const char*);
int atoi(const char*), fclose(void*);
void *fopen(const char*, const char*), rewind(void*), exit(int);
word fread(void*, word, word, void*), fwrite(void*, word, word, void*);

#ifdef _WIN32
void *LoadLibraryA(const char*), *GetProcAddress(void*, const char*);
#define LOAD(path, name) GetProcAddress(LoadLibraryA(path), name)
#define main wWinMainCRTStartup
#else
void *dlopen(const char*, int), *dlsym(void*, const char*);
#define NOW_AND_GLOBAL 0x102
#define LOAD(path, name) (dlopen("libm.so.6", NOW_AND_GLOBAL), dlsym(dlopen(path, NOW_AND_GLOBAL), name))  // as in Python
#endif

static _Alignas(128) word job[1 << 21];

int main() {
    const Kernel advance_team = LOAD(getenv("LIBRARY"), "advance_team");
    const word size = atoi(getenv("SIZE"));
    void* file = fopen(getenv("JOB"), "r+b");
    if (!advance_team) exit(1);
    if (!file || fread(job, 1, size, file) != size) exit(2);
    for (int at = atoi(getenv("FROM")); at < atoi(getenv("TO")); ++at) job[at] += (word)job;
    while (advance_team(job, 0, 1000)) continue;
    rewind(file);
    exit(fwrite(job, 1, size, file) != size || fclose(file) ? 3 : 0);
}
