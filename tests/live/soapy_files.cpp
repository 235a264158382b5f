// A SoapySDR device for the tests, which works in the current folder. It plays "air" (interleaved cf32) in real time,
// appends what it is sent to "aired", and lists its settings in "settings". Device arguments:
//   dies_at=N    after sample N it gives only timeouts, as a radio that is unplugged does
//   drops_at=N   after sample N it loses 5000 samples, and reports an overflow
//   mixer=1      it has a digital mixer behind its oscillator
//   filters=A:B  the only widths of its analogue filter; it refuses others
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <chrono>
#include <complex>
#include <fstream>
#include <sstream>
#include <thread>

using Sample = std::complex<float>;
using Clock = std::chrono::steady_clock;

class Files : public SoapySDR::Device {
public:
    explicit Files(const SoapySDR::Kwargs& arguments) : arguments(arguments) {
        std::ifstream file("air", std::ios::binary);
        for (Sample sample; file.read(reinterpret_cast<char*>(&sample), sizeof sample);) air.push_back(sample);
        std::istringstream list(text("filters"));
        for (std::string width; std::getline(list, width, ':');) filters.push_back(std::stod(width));
    }

    size_t getNumChannels(int) const override { return 2; }
    bool hasHardwareTime(const std::string&) const override { return true; }

    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return {{1e5, 1e8}}; }
    void setSampleRate(int, size_t, double value) override { set("rate", value); }
    double getSampleRate(int, size_t) const override { return values.at("rate"); }

    std::vector<std::string> listFrequencies(int, size_t) const override {
        if (text("mixer").empty()) return {"RF"};
        return {"RF", "BB"};
    }
    void setFrequency(int, size_t, const std::string& part, double value, const SoapySDR::Kwargs&) override {
        set(part, value);
    }
    double getFrequency(int, size_t, const std::string& part) const override { return values.at(part); }

    std::vector<double> listBandwidths(int, size_t) const override { return filters; }
    void setBandwidth(int, size_t, double value) override {
        if (!filters.empty() && !std::count(filters.begin(), filters.end(), value))
            throw std::runtime_error("no such filter");
        set("filter", value);
    }
    double getBandwidth(int, size_t) const override { return values.at("filter"); }

    SoapySDR::Stream* setupStream(int, const std::string&, const std::vector<size_t>& list,
                                  const SoapySDR::Kwargs&) override {
        channels = list.size(), position = 0, start = Clock::now();
        return reinterpret_cast<SoapySDR::Stream*>(this);
    }
    size_t getStreamMTU(SoapySDR::Stream*) const override { return 8192; }

    int readStream(SoapySDR::Stream*, void* const* buffers, size_t count, int& flags, long long& time,
                   long) override {
        if (has_passed("dies_at")) {
            std::this_thread::sleep_for(std::chrono::milliseconds(20));
            return SOAPY_SDR_TIMEOUT;
        }
        if (has_passed("drops_at")) {
            arguments.erase("drops_at"), position += 5000;
            return SOAPY_SDR_OVERFLOW;
        }
        for (size_t n = 0; n < count * channels; n++) {
            size_t index = position * channels + n;
            static_cast<Sample*>(buffers[n % channels])[n / channels] = index < air.size() ? air[index] : 0;
        }
        flags = SOAPY_SDR_HAS_TIME, time = std::llround(1e9 * position / values["rate"]);
        return advance(count);
    }

    int writeStream(SoapySDR::Stream*, const void* const* buffers, size_t count, int&, long long, long) override {
        std::ofstream file("aired", std::ios::binary | std::ios::app);
        for (size_t n = 0; n < count * channels; n++)
            file.write(static_cast<const char*>(buffers[n % channels]) + n / channels * sizeof(Sample), sizeof(Sample));
        return advance(count);
    }

private:
    SoapySDR::Kwargs arguments;
    std::map<std::string, double> values{{"rate", 1e6}, {"RF", 0}, {"BB", 0}, {"filter", 2e5}};
    std::vector<Sample> air;
    std::vector<double> filters;
    size_t channels = 1, position = 0;
    Clock::time_point start;

    std::string text(const std::string& key) const { return arguments.count(key) ? arguments.at(key) : ""; }
    bool has_passed(const std::string& key) const { return !text(key).empty() && position >= std::stoul(text(key)); }

    void set(const std::string& name, double value) {
        values[name] = value;
        std::ofstream("settings", std::ios::app) << name << ' ' << std::llround(value) << '\n';
    }

    int advance(size_t count) {
        position += count;
        std::this_thread::sleep_until(start + std::chrono::duration<double>(position / values["rate"]));
        return count;
    }
};

static SoapySDR::KwargsList find(const SoapySDR::Kwargs& arguments) { return {arguments}; }
static SoapySDR::Device* make(const SoapySDR::Kwargs& arguments) { return new Files(arguments); }
static SoapySDR::Registry registry("files", find, make, SOAPY_SDR_ABI_VERSION);
