//! vfio-user's requests, in the model's terms. No BAR is shared as memory: every access
//! arrives as a message, and so is counted.

use std::fs::File;
use std::io;
use std::path::Path;

use gxen_model::{Bar, CONFIG_BYTES};
use vfio_bindings::bindings::vfio::{
    VFIO_IRQ_INFO_EVENTFD, VFIO_PCI_CONFIG_REGION_INDEX, VFIO_PCI_MSI_IRQ_INDEX, VFIO_PCI_NUM_IRQS,
    VFIO_PCI_NUM_REGIONS, VFIO_REGION_INFO_FLAG_READ, VFIO_REGION_INFO_FLAG_WRITE,
    vfio_region_info,
};
use vfio_user::{DmaMapFlags, DmaUnmapFlags, IrqInfo, Server, ServerBackend, ServerRegion};

use crate::device::Device;

fn bar(region: u32) -> Option<Bar> {
    Bar::ALL.into_iter().find(|bar| bar.index() == region)
}

fn describe_region(index: u32) -> ServerRegion {
    let size = match index {
        VFIO_PCI_CONFIG_REGION_INDEX => CONFIG_BYTES,
        _ => bar(index).map_or(0, Bar::bytes),
    };
    let flags = if size > 0 { VFIO_REGION_INFO_FLAG_READ | VFIO_REGION_INFO_FLAG_WRITE } else { 0 };
    let argsz = size_of::<vfio_region_info>() as u32;
    let region_info = vfio_region_info { argsz, flags, index, size, ..Default::default() };
    ServerRegion { region_info, sparse_areas: Vec::new(), mmap_fd: None }
}

fn describe_interrupt(index: u32) -> IrqInfo {
    IrqInfo { index, flags: VFIO_IRQ_INFO_EVENTFD, count: (index == VFIO_PCI_MSI_IRQ_INDEX).into() }
}

pub fn listen(socket: &Path) -> Result<Server, vfio_user::Error> {
    let interrupts = (0..VFIO_PCI_NUM_IRQS).map(describe_interrupt).collect();
    let regions = (0..VFIO_PCI_NUM_REGIONS).map(describe_region).collect();
    Server::new(socket, true, interrupts, regions)
}

pub struct Backend<'a>(pub &'a Device);

impl ServerBackend for Backend<'_> {
    fn region_read(&mut self, region: u32, offset: u64, data: &mut [u8]) -> io::Result<()> {
        self.0.access(|gpu, host| match bar(region) {
            Some(bar) => gpu.read(host, bar, offset, data),
            None if region == VFIO_PCI_CONFIG_REGION_INDEX => gpu.read_config(offset, data),
            None => data.fill(0xff),
        });
        Ok(())
    }

    fn region_write(&mut self, region: u32, offset: u64, data: &[u8]) -> io::Result<()> {
        self.0.access(|gpu, host| match bar(region) {
            Some(bar) => gpu.write(host, bar, offset, data),
            None if region == VFIO_PCI_CONFIG_REGION_INDEX => gpu.write_config(host, offset, data),
            None => {}
        });
        Ok(())
    }

    fn dma_map(
        &mut self,
        flags: DmaMapFlags,
        offset: u64,
        address: u64,
        size: u64,
        file: Option<File>,
    ) -> io::Result<()> {
        // What comes without a file is ROM or a device, which the GPU does not reach.
        let Some(file) = file else { return Ok(()) };
        let rights = (flags.contains(DmaMapFlags::READ), flags.contains(DmaMapFlags::WRITE));
        self.0.access(|_, host| host.ram.map(address, size, (file, offset), rights))
    }

    fn dma_unmap(&mut self, flags: DmaUnmapFlags, address: u64, size: u64) -> io::Result<()> {
        let all = flags.contains(DmaUnmapFlags::UNMAP_ALL);
        let (address, size) = if all { (0, u64::MAX) } else { (address, size) };
        self.0.access(|_, host| host.ram.unmap(address, size));
        Ok(())
    }

    fn reset(&mut self) -> io::Result<()> {
        self.0.access(|gpu, _| gpu.reset());
        Ok(())
    }

    fn set_irqs(
        &mut self,
        index: u32,
        _: u32,
        _: u32,
        _: u32,
        mut files: Vec<File>,
    ) -> io::Result<()> {
        if index == VFIO_PCI_MSI_IRQ_INDEX {
            self.0.access(|_, host| host.set_msi(files.pop()));
        }
        Ok(())
    }
}
